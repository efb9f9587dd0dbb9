<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
<model id="sir">
<listOfCompartments><compartment id="town" size="1" constant="true"/></listOfCompartments>
<listOfSpecies>
<species id="S" compartment="town" initialAmount="0.99" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
<species id="I" compartment="town" initialAmount="0.01" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
</listOfSpecies>
<listOfParameters>
<parameter id="beta" value="0.3" constant="true"/>
<parameter id="gamma" value="0.1" constant="true"/>
</listOfParameters>
<listOfReactions>
<reaction id="infection" reversible="false">
<listOfReactants><speciesReference species="S" stoichiometry="1" constant="true"/></listOfReactants>
<listOfProducts><speciesReference species="I" stoichiometry="1" constant="true"/></listOfProducts>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>beta</ci><ci>S</ci><ci>I</ci></apply></math></kineticLaw>
</reaction>
<reaction id="recovery" reversible="false">
<listOfReactants><speciesReference species="I" stoichiometry="1" constant="true"/></listOfReactants>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>gamma</ci><ci>I</ci></apply></math></kineticLaw>
</reaction>
</listOfReactions>
</model>
</sbml>
