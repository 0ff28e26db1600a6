"""Names that two tables spell differently, so that an exact join passes over them."""

import logging

from streambandit.errors import quoted
from streambandit.logs.joining.spool import Spool, Table

_ALIKE = """
WITH ours AS (SELECT DISTINCT {field} AS name FROM {visits} WHERE {field} <> ''),
theirs AS (SELECT DISTINCT {field} AS name FROM {other} WHERE {field} <> '')
SELECT stray.name, ours.name FROM (SELECT * FROM theirs ANTI JOIN ours USING (name)) stray
JOIN (SELECT * FROM ours ANTI JOIN theirs USING (name)) ours
ON ltrim(nfc_normalize(decode(stray.name)), '0') = ltrim(nfc_normalize(decode(ours.name)), '0')
ORDER BY ALL LIMIT 1
"""


def warn_of_spelling(spool: Spool, visits: Table, other: Table) -> None:
    for field in sorted({"user", "arm"} & other.used):
        if found := spool.run(_ALIKE.format(field=field, visits=visits.name, other=other.name)):
            theirs, ours = (quoted(name.decode()) for name in found)
            logging.getLogger("streambandit").warning(
                f"{other.origin.name} has the {field} {theirs}, and {visits.origin.name} has "
                f"{ours}. They differ in leading zeros or in how accents are encoded, and so do "
                "not match. If they are the same, spell them alike."
            )
