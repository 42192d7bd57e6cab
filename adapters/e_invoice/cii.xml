<?xml version="1.0" encoding="UTF-8"?>
{# Issued documents are written from this for ever, so a change must leave theirs as it is. The XSD fixes the order. #}
{% macro text(name, value) %}{% if value and value.strip() %}<ram:{{ name }}>{{ value.strip() }}</ram:{{ name }}>{% endif %}{% endmacro %}
{% macro date(name, at, space="udt") %}<ram:{{ name }}><{{ space }}:DateTimeString format="102">{{ at | day }}</{{ space }}:DateTimeString></ram:{{ name }}>{% endmacro %}
{% macro period(of) %}{% if of.period_start and of.period_end %}<ram:BillingSpecifiedPeriod>{{ date("StartDateTime", of.period_start) }}{{ date("EndDateTime", of.period_end) }}</ram:BillingSpecifiedPeriod>{% endif %}{% endmacro %}
{% macro percent() %}{% if category != "O" %}<ram:RateApplicablePercent>{{ rate }}</ram:RateApplicablePercent>{% endif %}{% endmacro %}
{% macro tax(name) %}<ram:{{ name }}><ram:TypeCode>VAT</ram:TypeCode><ram:CategoryCode>{{ category }}</ram:CategoryCode>{{ percent() }}</ram:{{ name }}>{% endmacro %}
{% macro note(words) %}{% if words and words.strip() %}<ram:IncludedNote>{{ text("Content", words) }}</ram:IncludedNote>{% endif %}{% endmacro %}
{% macro sum_note(words, sum) %}{{ note(sum and words ~ ": " ~ sum.with_code) }}{% endmacro %}
{% macro street(address) %}
  {%- set lines = (address or "").splitlines() | map("trim") | select | list -%}
  {{ text("LineOne", lines[:1] | join) }}{{ text("LineTwo", lines[1:2] | join) }}{{ text("LineThree", lines[2:] | join(", ")) }}
{%- endmacro %}
{# The standard's list has a code of its own for Kosovo. #}
{% macro country(code) %}<ram:CountryID>{{ "1A" if code == "XK" else code }}</ram:CountryID>{% endmacro %}
{% macro registration(scheme, id) %}<ram:SpecifiedTaxRegistration><ram:ID schemeID="{{ scheme }}">{{ id }}</ram:ID></ram:SpecifiedTaxRegistration>{% endmacro %}
{% set preceding = document.credits_invoice or document.replaces %}
<rsm:CrossIndustryInvoice
    xmlns:rsm="urn:un:unece:uncefact:data:standard:CrossIndustryInvoice:100"
    xmlns:ram="urn:un:unece:uncefact:data:standard:ReusableAggregateBusinessInformationEntity:100"
    xmlns:qdt="urn:un:unece:uncefact:data:standard:QualifiedDataType:100"
    xmlns:udt="urn:un:unece:uncefact:data:standard:UnqualifiedDataType:100">
  <rsm:ExchangedDocumentContext>
    <ram:GuidelineSpecifiedDocumentContextParameter><ram:ID>urn:cen.eu:en16931:2017</ram:ID></ram:GuidelineSpecifiedDocumentContextParameter>
  </rsm:ExchangedDocumentContext>
  <rsm:ExchangedDocument>
    <ram:ID>{{ document.number }}</ram:ID>
    {# A reissued invoice is an ordinary one and not a correction (384), since a credit note has cancelled the first. #}
    <ram:TypeCode>{{ 381 if document.kind == "credit_note" else 380 }}</ram:TypeCode>
    {{ date("IssueDateTime", document.issued_at) }}
    {{- note(buyer.details) }}
    {{- note(document.replaces and "Replaces invoice " ~ document.replaces) }}
    {{- sum_note("Settled on the invoice that it replaces", bill.settled_before) }}
    {{- sum_note("Paid from your balance", bill.paid_by_balance) }}
    {{- sum_note("Carried from earlier invoices", bill.brought_forward) }}
    {{- sum_note("Too small to charge, so carried to your next invoice", bill.carried) }}
  </rsm:ExchangedDocument>
  <rsm:SupplyChainTradeTransaction>
    {% for item in items %}
    {% set line = item.line %}
    <ram:IncludedSupplyChainTradeLineItem>
      <ram:AssociatedDocumentLineDocument><ram:LineID>{{ loop.index }}</ram:LineID>{{ note(line.working and line.working ~ (", including tax" if bill.inclusive and bill.tax.rate else "")) }}</ram:AssociatedDocumentLineDocument>
      <ram:SpecifiedTradeProduct>{{ text("SellerAssignedID", line.meter or line.product or line.plan) }}{{ text("Name", line.description.strip() or line.kind) }}</ram:SpecifiedTradeProduct>
      <ram:SpecifiedLineTradeAgreement>
        <ram:NetPriceProductTradePrice><ram:ChargeAmount>{{ item.price }}</ram:ChargeAmount>{% if item.per %}<ram:BasisQuantity unitCode="C62">{{ item.per }}</ram:BasisQuantity>{% endif %}</ram:NetPriceProductTradePrice>
      </ram:SpecifiedLineTradeAgreement>
      <ram:SpecifiedLineTradeDelivery><ram:BilledQuantity unitCode="C62">{{ item.quantity }}</ram:BilledQuantity></ram:SpecifiedLineTradeDelivery>
      <ram:SpecifiedLineTradeSettlement>
        {{ tax("ApplicableTradeTax") }}{{ period(line) }}
        <ram:SpecifiedTradeSettlementLineMonetarySummation><ram:LineTotalAmount>{{ item.net }}</ram:LineTotalAmount></ram:SpecifiedTradeSettlementLineMonetarySummation>
      </ram:SpecifiedLineTradeSettlement>
    </ram:IncludedSupplyChainTradeLineItem>
    {% endfor %}
    <ram:ApplicableHeaderTradeAgreement>
      <ram:SellerTradeParty>
        {{ text("ID", not seller_vat_id and seller.tax_id) }}{{ text("Name", seller.name) }}
        <ram:DefinedTradeContact><ram:EmailURIUniversalCommunication>{{ text("URIID", seller.email) }}</ram:EmailURIUniversalCommunication></ram:DefinedTradeContact>
        <ram:PostalTradeAddress>{{ street(seller.address) }}{{ country(seller.country) }}</ram:PostalTradeAddress>
        <ram:URIUniversalCommunication><ram:URIID schemeID="EM">{{ seller.email }}</ram:URIID></ram:URIUniversalCommunication>
        {{ registration("VA", seller_vat_id) if seller_vat_id else registration("FC", seller.tax_id) }}
      </ram:SellerTradeParty>
      <ram:BuyerTradeParty>
        {{ text("ID", buyer.account) }}{{ text("Name", (buyer.name or "").strip() or buyer.account) }}
        {% if buyer.tax_id and not buyer_vat_id %}
        <ram:SpecifiedLegalOrganization>{{ text("ID", buyer.tax_id) }}</ram:SpecifiedLegalOrganization>
        {% endif %}
        <ram:PostalTradeAddress>{{ text("PostcodeCode", buyer.postal_code) }}{{ street(buyer.street) }}{{ text("CityName", buyer.city) }}{{ country(buyer.country) }}{{ text("CountrySubDivisionName", buyer.state) }}</ram:PostalTradeAddress>
        {% if buyer_vat_id %}
        {{ registration("VA", buyer_vat_id) }}
        {% endif %}
      </ram:BuyerTradeParty>
      {% if (buyer.po_number or "").strip() %}
      <ram:BuyerOrderReferencedDocument>{{ text("IssuerAssignedID", buyer.po_number) }}</ram:BuyerOrderReferencedDocument>
      {% endif %}
      {% if document.subscription %}
      <ram:ContractReferencedDocument>{{ text("IssuerAssignedID", document.subscription) }}</ram:ContractReferencedDocument>
      {% endif %}
    </ram:ApplicableHeaderTradeAgreement>
    <ram:ApplicableHeaderTradeDelivery>
      {# The XSD requires this part, and the Schematron warns if it is empty. #}
      <ram:ShipToTradeParty><ram:PostalTradeAddress>{{ country(buyer.country) }}</ram:PostalTradeAddress></ram:ShipToTradeParty>
      {# Without a period, the date of supply is that of the first invoice. #}
      {% if not bill.period_start %}
      <ram:ActualDeliverySupplyChainEvent>{{ date("OccurrenceDateTime", document.taxed_at or document.preceding_issued_at or document.issued_at) }}</ram:ActualDeliverySupplyChainEvent>
      {% endif %}
    </ram:ApplicableHeaderTradeDelivery>
    <ram:ApplicableHeaderTradeSettlement>
      {% if document.due_at %}
      <ram:PaymentReference>{{ document.number }}</ram:PaymentReference>
      {% endif %}
      <ram:InvoiceCurrencyCode>{{ bill.currency }}</ram:InvoiceCurrencyCode>
      {% if seller.bank_details %}
      {# A credit transfer (30) must name its account. 1 leaves the means open. #}
      <ram:SpecifiedTradeSettlementPaymentMeans>
        <ram:TypeCode>{{ 30 if iban else 1 }}</ram:TypeCode>{{ text("Information", seller.bank_details) }}
        {% if iban %}
        <ram:PayeePartyCreditorFinancialAccount><ram:IBANID>{{ iban }}</ram:IBANID></ram:PayeePartyCreditorFinancialAccount>
        {% endif %}
      </ram:SpecifiedTradeSettlementPaymentMeans>
      {% endif %}
      <ram:ApplicableTradeTax>
        <ram:CalculatedAmount>{{ bill.tax_amount }}</ram:CalculatedAmount>
        <ram:TypeCode>VAT</ram:TypeCode>
        {{- text("ExemptionReason", {"AE": "Reverse charge", "O": "Not subject to VAT", "E": "Tax exempt, certificate " ~ bill.tax.exemption}.get(category)) }}
        <ram:BasisAmount>{{ bill.net }}</ram:BasisAmount>
        <ram:CategoryCode>{{ category }}</ram:CategoryCode>{{ text("ExemptionReasonCode", category in ("AE", "O") and "VATEX-EU-" ~ category) }}{{ percent() }}
      </ram:ApplicableTradeTax>{{ period(bill) }}
      {% for discount in discounts %}
      <ram:SpecifiedTradeAllowanceCharge>
        <ram:ChargeIndicator><udt:Indicator>false</udt:Indicator></ram:ChargeIndicator>
        <ram:ActualAmount>{{ discount.net.times(-1) }}</ram:ActualAmount>
        <ram:ReasonCode>95</ram:ReasonCode>{{ text("Reason", discount.line.description) }}
        {{ tax("CategoryTradeTax") }}
      </ram:SpecifiedTradeAllowanceCharge>
      {% endfor %}
      <ram:SpecifiedTradePaymentTerms>
        {% if document.kind == "credit_note" %}
        <ram:Description>Credited against invoice {{ preceding }}</ram:Description>
        {% elif not bill.due %}
        <ram:Description>Nothing is due</ram:Description>
        {% elif document.due_at %}
        <ram:Description>Net {{ document.net_days }} days</ram:Description>{{ date("DueDateDateTime", document.due_at) }}
        {% else %}
        <ram:Description>Collected through the payment method of your account</ram:Description>
        {% endif %}
      </ram:SpecifiedTradePaymentTerms>
      <ram:SpecifiedTradeSettlementHeaderMonetarySummation>
        <ram:LineTotalAmount>{{ bill.net + discounted }}</ram:LineTotalAmount>
        {% if discounts %}
        <ram:AllowanceTotalAmount>{{ discounted }}</ram:AllowanceTotalAmount>
        {% endif %}
        <ram:TaxBasisTotalAmount>{{ bill.net }}</ram:TaxBasisTotalAmount>
        <ram:TaxTotalAmount currencyID="{{ bill.currency }}">{{ bill.tax_amount }}</ram:TaxTotalAmount>
        {% if rounding %}
        <ram:RoundingAmount>{{ rounding }}</ram:RoundingAmount>
        {% endif %}
        <ram:GrandTotalAmount>{{ bill.total }}</ram:GrandTotalAmount>
        {% if prepaid %}
        <ram:TotalPrepaidAmount>{{ prepaid }}</ram:TotalPrepaidAmount>
        {% endif %}
        <ram:DuePayableAmount>{{ bill.due }}</ram:DuePayableAmount>
      </ram:SpecifiedTradeSettlementHeaderMonetarySummation>
      {% if preceding %}
      <ram:InvoiceReferencedDocument>{{ text("IssuerAssignedID", preceding) }}{{ date("FormattedIssueDateTime", document.preceding_issued_at, "qdt") }}</ram:InvoiceReferencedDocument>
      {% endif %}
    </ram:ApplicableHeaderTradeSettlement>
  </rsm:SupplyChainTradeTransaction>
</rsm:CrossIndustryInvoice>
