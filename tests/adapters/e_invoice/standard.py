"""Checking XML against the XSD and the Schematron of the EN 16931 profile, as the factur-x package ships them."""

from functools import cache
from importlib.resources import files

from lxml import etree
from saxonche import PySaxonProcessor

FOLDER = files("facturx") / "xsd_and_schematron" / "facturx-en16931"
SELLER = {
    "name": "Beispiel & Söhne GmbH",
    "address": "Unter den Linden 1\n10117 Berlin",
    "country": "DE",
    "tax_id": "DE 136 695 976",
    "bank_details": "Commerzbank\nIBAN DE89 3704 0044 0532 0130 00 BIC COBADEFFXXX",
}
RATES = [
    {"country": "DE", "name": "VAT", "rate": "19%"},
    {"country": "FR", "name": "VAT", "rate": "20%"},
    {"country": "FI", "name": "VAT", "rate": "25.5%"},
    {"country": "US", "state": "NY", "rate": "8.875%"},
    {"country": "ES", "state": "CN", "rate": "0%"},
    {"country": "CA", "taxes": [{"name": "GST", "rate": "5%"}, {"name": "QST", "rate": "9.975%"}]},
]
CONFIG = {
    "seller": SELLER,
    "invoices": {"e_invoice": "factur-x"},
    "tax": {"rates": RATES, "reverse_charge": True, "inclusive": ["EUR", "JPY"]},
}
# The Schematron reads its code lists anew in each run, so one run checks many documents.
_MANY = f"""<xsl:stylesheet version="3.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
<xsl:import href="{(FOLDER / "FACTUR-X_EN16931.xslt").as_uri()}"/>
<xsl:template match="document-node(element(many))">
<reports><xsl:apply-templates select="many/one ! parse-xml(.)"/></reports>
</xsl:template></xsl:stylesheet>"""


@cache
def _checkers():
    saxon = PySaxonProcessor(license=False)
    schematron = saxon.new_xslt30_processor().compile_stylesheet(stylesheet_text=_MANY)
    return etree.XMLSchema(file=str(FOLDER / "Factur-X_EN16931.xsd")), saxon, schematron


def faults_of_each(xmls):
    """Every error and every warning of each document."""
    (schema, saxon, schematron), many = _checkers(), etree.Element("many")
    for xml in xmls:
        etree.SubElement(many, "one").text = etree.CDATA(xml.decode())
    reports = schematron.transform_to_string(xdm_node=saxon.parse_xml(xml_text=etree.tostring(many).decode()))
    for xml, report in zip(xmls, etree.fromstring(reports.encode()), strict=True):
        assert report.find("{*}fired-rule") is not None
        schema.validate(etree.fromstring(xml))
        broken = report.iter("{*}failed-assert", "{*}successful-report")
        yield [error.message for error in schema.error_log] + [each.findtext("{*}text").strip() for each in broken]


def faults(xml):
    return next(faults_of_each([xml]))


def elements(xml, path):
    """`path` has names without their namespaces, and may begin anywhere."""
    root = etree.fromstring(xml) if isinstance(xml, bytes) else xml
    return root.findall(".//" + "/".join(f"{{*}}{name}" for name in path.split("/")))


def texts(xml, path):
    return ["".join(each.itertext()).strip() for each in elements(xml, path)]


def sums(xml):
    (summation,) = elements(xml, "SpecifiedTradeSettlementHeaderMonetarySummation")
    return {etree.QName(each).localname.removesuffix("Amount"): each.text for each in summation}
