"""The options of a build, as `--help` and the REST reference describe them."""

from annservice.core.declarations import unchecked, without
from annservice.core.options import CREATE

READING = {
    "format": unchecked(str, "The format, where neither the name nor the first bytes tell."),
    "dataset": unchecked(str, "The array, sheet, JSON key or PostgreSQL table, in a file that has several."),
    "id_column": unchecked(str, "The column of ids, or none."),
    "vector_column": unchecked(
        str, "The column of vectors, or columns of numbers: `x,y,z` or `v0:v127` or `v*`."
    ),
    "payload_columns": unchecked(str, "The columns to keep as payload, or none."),
    "text_columns": unchecked(str, "Payload columns to keep as typed, such as versions or postcodes."),
    "json_columns": unchecked(str, "Payload columns whose text is JSON, or a dict as Python prints it."),
    "date_order": unchecked(str, "dmy or mdy: whether a date such as 05/03/2024 starts with the day."),
    "header_row": unchecked(int, "The row that names the columns, counting from 1, or 0 if none does."),
    "delimiter": unchecked(str, "What separates cells: one character, tab or space."),
    "decimal": unchecked(str, "The decimal mark: a point or a comma."),
    "encoding": unchecked(str, "The encoding of text, such as cp1252."),
    "dim": unchecked(int, "The dimension to insist on. An svmlight file does not state its own."),
    "max_expanded_bytes": unchecked(int, "The most that a compressed file may expand to."),
}
FIELDS = {
    "field": unchecked(
        str, "`NAME=COLUMN`: fill a dense, sparse or multi field from this column. May be repeated."
    ),
    "text_field": unchecked(
        str, "`COLUMN` or `NAME=COLUMN`: search this column by its words. May be repeated."
    ),
    "embed": unchecked(
        str,
        "`COLUMN`: make each vector from this column's text, with a model. `NAME=COLUMN` fills a further field.",
    ),
    "language": unchecked(str, "The stemmer of the text fields, such as english."),
}
SETTINGS = {
    **without(CREATE, "dim"),
    "metric": CREATE["metric"]._replace(
        text=f"{CREATE['metric'].text} By default it is the file's own, or else l2."
    ),
    # An export may have it on, so the flag needs its --no- form.
    "on_disk": CREATE["on_disk"]._replace(default=None),
}
SKIP_BAD_ROWS = unchecked(bool, "Import the good rows and report each bad one, instead of importing nothing.")
PAYLOADS = unchecked(str, "A second file, with the id and payload of each row in the same order.")
