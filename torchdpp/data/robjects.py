"""Objects in R's .rda, .RData and .rds files."""

from typing import Any

from torchdpp.data.cells import as_text, listed, shown
from torchdpp.data.libraries import import_extra, parsing
from torchdpp.data.names import matches
from torchdpp.data.options import Options
from torchdpp.data.table import Table
from torchdpp.errors import InputError


def read_r_object(data: bytes, source: str, options: Options) -> tuple[str, Any]:
    """The file's only object, or the one named, after the name that messages give it."""
    rdata = import_extra("rdata", "rda", source)
    with parsing(source, "an R data file"):
        parsed = rdata.parser.parse_data(data)
        _make_names_distinct(parsed.object)
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        content = rdata.conversion.convert(parsed, default_encoding=encoding)
    # save() writes a pairlist of named objects; saveRDS() writes one object, without a name.
    if parsed.object.info.type.name != "LIST" or not isinstance(content, dict):
        if options.name is not None:
            raise InputError(f"{source}: data.name is set, but the file holds one object, without a name")
        return source, content
    # A saved workspace has hidden objects, such as .Random.seed.
    names, objects = [as_text(str(name)) for name in content], list(content.values())
    visible = [index for index, name in enumerate(names) if not name.startswith(".")]
    found = visible if options.name is None else matches(options.name, names)
    if len(found) != 1:
        cause = "there is not just one object" if options.name is None else f"there is no object {shown(options.name)}"
        raise InputError(f"{source}: {cause}; set data.name to one of {listed(names)}")
    return (f"{source}, object {shown(names[found[0]])}" if len(visible) > 1 else source), objects[found[0]]


def is_frame(value: Any) -> bool:
    import pandas as pd

    return isinstance(value, pd.DataFrame)


def frame_table(source: str, value: Any) -> Table:
    """The table of a data frame."""
    if not is_frame(value):
        raise InputError(f"{source}: the object is not a data frame")
    if value.empty:
        raise InputError(f"{source}: the data frame has no rows")
    return Table.from_frame(source, value)


def _make_names_distinct(node: Any) -> None:
    """Number the empty and repeated names in lists: rdata makes a dict of each, which would lose items."""
    if node.info.type.name not in ("LIST", "VEC"):
        return
    attribute = node.attributes
    while attribute is not None and attribute.info.type.name == "LIST":
        symbol = attribute.tag.referenced_object or attribute.tag
        if symbol.value.value == b"names":
            names = attribute.value[0].referenced_object or attribute.value[0]
            seen = set()
            for position, name in enumerate(names.value, start=1):
                name.value = name.value or b"%d" % position
                while name.value in seen:
                    name.value += b" (%d)" % position
                seen.add(name.value)
        attribute = attribute.value[1]
    for child in node.value:
        _make_names_distinct(child)
