import json
import math

from streambandit.logs.options import ReadOptions
from streambandit.logs.reading import open_log
from streambandit.model.batch import NUMBER_FIELDS, unpacked
from streambandit.stream import columns


def rows_of(source, rejects=None, **options):
    """A table log's rows as dicts, without the fields that they lack."""
    with open_log(source, ReadOptions(**options), rejects) as log:
        return [row for chunk in log.tables() for row in _as_dicts(chunk)]


def events_of(source, rejects=None, **options):
    with open_log(source, ReadOptions(**options), rejects) as log:
        return [event for chunk in log.chunks() for event in columns.events_of(chunk.batch)]


def json_lines_in(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


def as_json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def _as_dicts(chunk):
    batch = chunk.batch
    fields = {name: batch.texts(name).to_list() for name in ("id", "user", "arm")}
    fields |= {name: batch.rows[name].tolist() for name in NUMBER_FIELDS}
    fields["arms"] = unpacked(batch.texts("arms"))
    for row in range(len(chunk)):
        yield {name: cells[row] for name, cells in fields.items() if not _is_absent(cells[row])}


def _is_absent(cell):
    return cell is None or (isinstance(cell, float) and math.isnan(cell))
