<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <!-- Format 1 of the annotation. Every release must open this file unchanged. -->
  <model id="sample" name="Échantillon">
    <annotation>
      <sdde:options xmlns:sdde="urn:sbml-sdde:1" history="constant" systemSize="200.0"/>
    </annotation>
    <listOfCompartments>
      <compartment id="cell" size="2" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="A" compartment="cell" initialAmount="5" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="B" compartment="cell" initialAmount="1" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="k" value="2.0000000000000004" constant="true"/>
      <parameter id="tau" value="1.5" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="make" reversible="false">
        <annotation>
          <sdde:delay xmlns:sdde="urn:sbml-sdde:1" value="0.5" consuming="false"/>
        </annotation>
        <listOfProducts>
          <speciesReference species="A" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <plus/>
              <apply>
                <divide/>
                <apply>
                  <times/>
                  <ci> k </ci>
                  <ci> A </ci>
                </apply>
                <cn type="integer"> 10 </cn>
              </apply>
              <cn type="integer"> 1 </cn>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="convert" reversible="false">
        <annotation>
          <sdde:delay xmlns:sdde="urn:sbml-sdde:1" value="2 * tau" consuming="true"/>
        </annotation>
        <listOfReactants>
          <speciesReference species="A" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="B" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <ci> A </ci>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="decay" reversible="false">
        <annotation>
          <tool:layout xmlns:tool="urn:another-tool" x="10"/>
        </annotation>
        <listOfReactants>
          <speciesReference species="B" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <ci> B </ci>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
