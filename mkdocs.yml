site_name: sbml-sdde
site_description: Simulate and fit SBML models whose reactions take time
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [site.css]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
hooks: [docs/formulas.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            heading_level: 3
            extensions: [docs/docstrings.py]
exclude_docs: |
  docstrings.py
  formulas.py
  __pycache__/
nav:
  - Start here: index.md
  - From a BioModel to a paper: tutorial.md
  - Estimate a delay from data: tutorial-fit.md
  - Forecast an outbreak: tutorial-forecast.md
  - How to:
      - Load, simulate and plot: usage.md
      - Count molecules: counts.md
      - Choose a method: choosing.md
      - Run a model with fast binding: fast-reactions.md
      - Make molecules in bursts: bursts.md
      - Model an experiment: experiments.md
      - Go on from an earlier run: resuming.md
      - Fit a model to data: fitting.md
      - Fit counts and values beyond a limit: fitting-counts.md
      - Fit several groups together: fitting-groups.md
      - Fit single cells: fitting-cells.md
      - Fit tracked cells: fitting-tracked.md
      - Fit a PEtab problem: petab.md
      - Watch and trust the search: fitting-search.md
      - Draw a posterior, and predict: posterior.md
      - Find sensitivities: sensitivity.md
      - Check a result: validation.md
      - Find stability and rhythms: stability.md
      - Scan values, and use a cluster: scaling.md
      - Write the equations: equations.md
      - Pass a study on: studies.md
      - Bring a StochPy model: stochpy.md
      - Work in Tellurium: tellurium.md
  - Reference:
      - Options and results of a run: running.md
      - The command line: command-line.md
      - How auto chooses: choosing-details.md
      - Experiments in detail: experiment-details.md
      - Resuming in detail: resuming-details.md
      - Fitting in detail: fitting-details.md
      - How a comparison is judged: comparison.md
      - Stability and rhythms in detail: stability-details.md
      - Python interface: api.md
      - Delays in a file: annotation.md
      - SBML support: sbml.md
      - SED-ML support: sedml.md
      - Tellurium's calls: tellurium-calls.md
      - File formats: formats.md
  - Background:
      - The method: method.md
      - Accuracy and speed: figures.md
      - The paper's figures: paper.md
      - Conformance: conformance.md
      - Development: development.md
