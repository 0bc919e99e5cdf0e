"""The limits of the process and of its container count as memory."""

import subprocess
import sys

import pytest

from sbml_sdde.support.memory import left_by_containers

UNDER_A_LIMIT = """
import resource, psutil, sbml_sdde as sd

model = sd.load("species X = 5; X => ; X")
result = sd.simulate(model, 0, 1, 1001, paths=10**4, method="exact", threads=1)
sd.simulate(model, method="dde").save("small.nc")

def attempt(limit, used, room, call):
    before = resource.getrlimit(limit)
    resource.setrlimit(limit, (getattr(psutil.Process().memory_info(), used) + room, before[1]))
    try:
        call()
    except sd.ModelError as error:
        print(error)
    resource.setrlimit(limit, before)

for limit in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
    attempt(*limit, 3 * 10**8, lambda: sd.simulate(model, 0, 1, 6, paths=10**7, keep=10**7, threads=1))
attempt(resource.RLIMIT_AS, "vms", 10**7, lambda: result.quantile(0.5))
attempt(resource.RLIMIT_AS, "vms", 5 * 10**7, lambda: result.save("large.nc"))
assert sd.load_result("large.nc").paths.equals(result.paths)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces these limits.")
@pytest.mark.slow
def test_a_request_past_the_limit_of_the_process_is_refused(tmp_path):
    ran = subprocess.run(
        [sys.executable, "-c", UNDER_A_LIMIT], capture_output=True, text=True, check=True, cwd=tmp_path
    )
    *foreseen, unforeseen = ran.stdout.splitlines()
    assert [line.startswith("Keeping 10,000,000 paths would take 480 MB") for line in foreseen] == [
        True,
        True,
    ]
    assert "more memory than the process can get. Run again with a lower `keep`" in unforeseen


@pytest.mark.parametrize(
    ("membership", "files", "left"),
    [
        (
            "0::/",
            {"memory.max": 900, "memory.current": 500, "memory.stat": "anon 7\ninactive_file 50"},
            [450],
        ),
        (
            "0::/job/step",
            {"job/step/memory.max": "max", "job/memory.max": 900, "job/memory.current": 100},
            [800],
        ),
        (
            "5:cpu,cpuacct:/\n4:memory:/docker/unseen",
            {"memory/memory.limit_in_bytes": 900, "memory/memory.usage_in_bytes": 300},
            [600],
        ),
        ("0::/", {}, []),
    ],
)
def test_a_container_leaves_its_limit_less_what_is_in_use(membership, files, left, tmp_path):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert list(left_by_containers(tmp_path / "cgroup", tmp_path)) == left
