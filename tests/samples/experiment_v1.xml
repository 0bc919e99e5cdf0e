<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" xmlns:distrib="http://www.sbml.org/sbml/level3/version1/distrib/version1" level="3" version="2" distrib:required="true">
  <model id="test">
    <listOfFunctionDefinitions>
<functionDefinition id="u_sdde_table"><math xmlns="http://www.w3.org/1998/Math/MathML"><lambda><bvar><ci>t</ci></bvar><piecewise><piece><piecewise><piece>
<cn>0.0</cn><apply><lt/><ci>t</ci><cn>0.0</cn></apply></piece><otherwise>
<apply><plus/><cn>0.0</cn><apply><times/><cn>2.0</cn><apply><minus/><ci>t</ci><cn>0.0</cn></apply></apply></apply></otherwise></piecewise><apply><lt/><ci>t</ci><cn>2.0</cn></apply></piece><otherwise><piecewise><piece>
<apply><plus/><cn>4.0</cn><apply><times/><cn>-2.0</cn><apply><minus/><ci>t</ci><cn>2.0</cn></apply></apply></apply><apply><lt/><ci>t</ci><cn>3.0</cn></apply></piece><otherwise>
<cn>2.0</cn></otherwise></piecewise></otherwise></piecewise></lambda></math></functionDefinition></listOfFunctionDefinitions>
<listOfCompartments>
      <compartment id="cell" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="X" compartment="cell" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="k" value="1" constant="true"/>
      <parameter id="u" value="0" constant="false"/>
    </listOfParameters>
    <listOfInitialAssignments>
<initialAssignment symbol="k">
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <times/>
    <cn> 1 </cn>
    <apply>
      <power/>
      <apply>
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/distrib/exponential"> exponential </csymbol>
        <cn type="integer"> 1 </cn>
      </apply>
      <apply>
        <divide/>
        <cn type="integer"> 1 </cn>
        <cn> 2 </cn>
      </apply>
    </apply>
  </apply>
</math></initialAssignment>
</listOfInitialAssignments>
<listOfRules>
<assignmentRule variable="u">
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <ci> u_sdde_table </ci>
    <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time"> time </csymbol>
  </apply>
</math></assignmentRule>
</listOfRules>
<listOfReactions>
      <reaction id="make" reversible="false">
        <listOfProducts>
          <speciesReference species="X" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k </ci>
              <ci> u </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  <listOfEvents>
<event id="event_1" useValuesFromTriggerTime="true">
<trigger initialValue="false" persistent="true">
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <geq/>
    <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time"> time </csymbol>
    <cn type="integer"> 4 </cn>
  </apply>
</math></trigger>
<listOfEventAssignments>
<eventAssignment variable="X">
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/distrib/binomial"> binomial </csymbol>
    <ci> X </ci>
    <cn> 0.5 </cn>
  </apply>
</math></eventAssignment>
</listOfEventAssignments>
</event>
</listOfEvents>
</model>
</sbml>
