<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="test">
    <annotation><sdde:options xmlns:sdde="urn:sbml-sdde:1" history="empty"/></annotation>
    <listOfCompartments>
      <compartment id="cell" size="2" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="A" compartment="cell" initialConcentration="50" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="B" compartment="cell" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
<parameter id="rho" constant="true" value="0.5">
</parameter>
<parameter metaid="sdde_fired.decay" id="fired_decay" value="0" constant="false">
</parameter>
<parameter metaid="sdde_observable.cases" id="cases" constant="false">
</parameter>
<parameter metaid="sdde_local.decay.k" id="decay_k" value="0.3" constant="true">
</parameter>
<parameter metaid="sdde_observable.rate" id="rate" constant="false">
</parameter>
</listOfParameters>
<listOfRules>
<rateRule variable="fired_decay">
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <ci> decay </ci>
</math></rateRule>
<assignmentRule variable="cases">
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <times/>
    <ci> rho </ci>
    <ci> fired_decay </ci>
  </apply>
</math></assignmentRule>
<assignmentRule variable="rate">
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <times/>
    <ci> decay_k </ci>
    <ci> A </ci>
    <ci> cell </ci>
  </apply>
</math></assignmentRule>
</listOfRules>
<listOfReactions>
      <reaction id="decay" reversible="false">
        <listOfReactants>
          <speciesReference species="A" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="B" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k </ci>
              <ci> A </ci>
              <ci> cell </ci>
            </apply>
          </math>
          <listOfLocalParameters>
            <localParameter id="k" value="0.3"/>
          </listOfLocalParameters>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
