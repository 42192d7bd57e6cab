"""Printing a PDF/A-3 that carries an e-invoice's XML. It runs in a render process."""

from datetime import UTC, datetime
from io import BytesIO
from typing import Any

FILE_NAME = "factur-x.xml"
_NAMESPACE = "urn:factur-x:pdfa:CrossIndustryDocument:invoice:1p0#"
_PROPERTIES = {
    "DocumentType": "INVOICE",
    "DocumentFileName": FILE_NAME,
    "Version": "1.0",
    "ConformanceLevel": "EN 16931",
}
_VALUES = "".join(f"<fx:{name}>{value}</fx:{name}>" for name, value in _PROPERTIES.items())
_DECLARATIONS = "".join(
    f"""<rdf:li rdf:parseType="Resource">
<pdfaProperty:name>{name}</pdfaProperty:name><pdfaProperty:valueType>Text</pdfaProperty:valueType>
<pdfaProperty:category>external</pdfaProperty:category>
<pdfaProperty:description>{name} of the attached invoice</pdfaProperty:description></rdf:li>"""
    for name in _PROPERTIES
)
# PDF/A allows properties of another schema only beside a description of it.
_XMP = f"""<rdf:Description rdf:about="" xmlns:fx="{_NAMESPACE}">{_VALUES}</rdf:Description>
<rdf:Description rdf:about="" xmlns:pdfaExtension="http://www.aiim.org/pdfa/ns/extension/"
xmlns:pdfaSchema="http://www.aiim.org/pdfa/ns/schema#" xmlns:pdfaProperty="http://www.aiim.org/pdfa/ns/property#">
<pdfaExtension:schemas><rdf:Bag><rdf:li rdf:parseType="Resource">
<pdfaSchema:schema>Factur-X PDFA Extension Schema</pdfaSchema:schema>
<pdfaSchema:namespaceURI>{_NAMESPACE}</pdfaSchema:namespaceURI><pdfaSchema:prefix>fx</pdfaSchema:prefix>
<pdfaSchema:property><rdf:Seq>{_DECLARATIONS}</rdf:Seq></pdfaSchema:property>
</rdf:li></rdf:Bag></pdfaExtension:schemas></rdf:Description>""".encode()


def options(weasyprint: Any, xml: bytes, issued_at: datetime) -> dict[str, Any]:
    """For `write_pdf`."""
    at = issued_at.astimezone(UTC)
    attachment = weasyprint.Attachment(
        file_obj=BytesIO(xml),
        name=FILE_NAME,
        description="Factur-X invoice",
        created=at,
        modified=at,
        relationship="Alternative",  # It says what the pages say. Germany accepts no other value.
    )
    return {"pdf_variant": "pdf/a-3b", "attachments": [attachment], "finisher": _finish}


def _finish(_: object, pdf: Any) -> None:
    # WeasyPrint lists each attachment twice.
    pdf.catalog["AF"][:] = dict.fromkeys(pdf.catalog["AF"])
    # Its `xmp_metadata` would add a second rdf:RDF, and XMP has only one.
    metadata = pdf.objects[int(pdf.catalog["Metadata"].split()[0])]
    metadata.stream = [part.replace(b"</rdf:RDF>", _XMP + b"</rdf:RDF>") for part in metadata.stream]
    # It asks viewers to smooth a logo, which PDF/A forbids.
    for each in pdf.objects:
        getattr(each, "extra", {}).pop("Interpolate", None)
