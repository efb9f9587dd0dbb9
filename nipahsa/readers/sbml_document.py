"""Opens an SBML file, and refuses by name what an ODE model cannot hold."""

import re
from typing import Any
from xml.parsers import expat

import libsbml

from nipahsa import limits
from nipahsa.errors import InputError, warn
from nipahsa.readers.sbml_math import unsupported

_DRAWING = ("layout", "render")
_HARMLESS_PACKAGES = (*_DRAWING, "groups", "l3v2extendedmath")


def _check_xml(text: str) -> None:
    """libSBML recurses without a limit, and would crash on very deep nesting."""
    parser, depth = expat.ParserCreate(), 0

    def enter(*_: Any) -> None:
        nonlocal depth
        limits.check(depth := depth + 1, 3 * limits.NESTING, "is nested too deeply")

    def leave(*_: Any) -> None:
        nonlocal depth
        depth -= 1

    def refuse_entity(*_: Any) -> None:
        raise unsupported("XML entity declarations")

    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = (
        enter,
        leave,
        refuse_entity,
    )
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"is not well-formed XML: {error}.") from None


def _about_the_drawing(error: Any) -> bool:
    return error.getPackage() in _DRAWING or any(
        re.search(rf"package '{name}'|\b{name}:\w", error.getMessage()) for name in _DRAWING
    )


def open_document(text: str) -> Any:
    # The text is decoded already, whatever encoding it declares.
    text = re.sub(r"^\s*(<\?xml[^>]*\?>)?", '<?xml version="1.0" encoding="UTF-8"?>', text, count=1)
    _check_xml(text)
    document = libsbml.readSBMLFromString(text)
    for k in range(document.getNumPlugins()):
        if (package := document.getPlugin(k).getPackageName()) not in _HARMLESS_PACKAGES:
            raise unsupported(f'the SBML package "{package}"')
    for error in (document.getError(k) for k in range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and not _about_the_drawing(error):
            raise InputError(
                f"is not valid SBML, at line {error.getLine()}: {' '.join(error.getMessage().split())[:400]}"
            )
    model = document.getModel()
    if model is None:
        raise InputError("holds no SBML model.")
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise unsupported("an algebraic rule")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(f'a fast reaction ("{reaction.getId()}")')
        if reaction.getKineticLaw() is None:
            raise InputError(f'has no kinetic law for the reaction "{reaction.getId()}".')
    if model.getNumConstraints():
        warn("The SBML model's constraints are not checked.")
    return document
