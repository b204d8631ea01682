"""Formulas as MathML, which browsers set without scripts or downloads."""

from html import unescape
from xml.etree.ElementTree import tostring

from latex2mathml.converter import convert_to_element
from markupsafe import Markup


def mathml(latex: str) -> Markup:
    """A LaTeX formula as MathML.

    It is serialised here, since the converter's own text leaves a user's `<` unescaped.
    """
    root = convert_to_element(rf"\displaystyle {latex}")
    for element in root.iter():
        element.text = element.text and unescape(element.text)
        if element.text == "~":  # the converter's spelling of `\sim`, which gets no space
            element.tag, element.text = "mo", "∼"
    return Markup(tostring(root, encoding="unicode"))
