<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="bursty_gene" name="A gene that is transcribed in bursts" substanceUnits="item" timeUnits="minute" extentUnits="item">
    <notes>
      <body xmlns="http://www.w3.org/1999/xhtml">
        <p>Each burst has a geometric number of transcripts, which appear together after a delay. At rest the mRNA is negative binomial.</p>
      </body>
    </notes>
    <listOfUnitDefinitions>
      <unitDefinition id="minute">
        <listOfUnits>
          <unit kind="second" exponent="1" scale="0" multiplier="60"/>
        </listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments>
      <compartment id="cell" spatialDimensions="3" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="M" name="mRNA" compartment="cell" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="frequency" value="0.1" constant="true"/>
      <parameter id="b" value="8" constant="true"/>
      <parameter id="decay" value="0.02" constant="true"/>
      <parameter id="tau" value="10" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="transcription" reversible="false">
        <annotation><sdde:burst xmlns:sdde="urn:sbml-sdde:3" size="M: geometric(b)"/><sdde:delay xmlns:sdde="urn:sbml-sdde:1" value="tau" consuming="false"/></annotation>
        <listOfProducts>
          <speciesReference species="M" stoichiometry="8" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <ci> frequency </ci>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="degradation" reversible="false">
        <listOfReactants>
          <speciesReference species="M" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> decay </ci>
              <ci> M </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
