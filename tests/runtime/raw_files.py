"""Edits files below the level of bnnconv.graph, which would refuse to write nonsense."""

import flatbuffers

from bnnconv.graph.schema import schema


def edited(content, edit):
    """Return the file after `edit(subgraph)` has changed the schema's objects."""
    model = schema.ModelT.InitFromPackedBuf(content)
    edit(model.subgraphs[0])
    builder = flatbuffers.Builder()
    builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
    return bytes(builder.Output())
