<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="sir_gamma" name="SIR epidemic, gamma infectious period" substanceUnits="item" extentUnits="item">
    <notes>
      <body xmlns="http://www.w3.org/1999/xhtml">
        <p>An infection takes one S and gives one R after a gamma-distributed time with a mean of 5 days. Meanwhile it is counted in I.</p>
        <p>The reproduction number is beta times the period, which is 2.</p>
      </body>
    </notes>
    <listOfCompartments>
      <compartment id="town" spatialDimensions="3" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="S" compartment="town" initialAmount="9900" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="I" compartment="town" initialAmount="100" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="R" compartment="town" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="beta" value="0.4" constant="true"/>
      <parameter id="N" value="10000" constant="true"/>
      <parameter id="period" value="5" constant="true"/>
      <parameter id="shape" value="4" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="infection" reversible="false">
        <annotation>
          <sdde:delay xmlns:sdde="urn:sbml-sdde:1" distribution="gamma" shape="shape" scale="period / shape" consuming="true" via="I"/>
        </annotation>
        <listOfReactants>
          <speciesReference species="S" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="R" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="I"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <divide/>
              <apply>
                <times/>
                <ci> beta </ci>
                <ci> S </ci>
                <ci> I </ci>
              </apply>
              <ci> N </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
