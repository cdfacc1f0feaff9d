"""A selection as a pyarrow dataset, for engines that plan their own reads."""

import operator
from functools import reduce

import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow.fs import LocalFileSystem

from recorder.arrays.columns import with_schema
from recorder.base.streams import Stream
from recorder.base.times import FOREVER
from recorder.read.scan.archive_index import ArchiveIndex, concerned_extents, days_of, matching_parts
from recorder.read.scan.lasting_gaps import lasting_gaps
from recorder.read.scan.parts import FilePart
from recorder.read.select import Selection
from recorder.venues.schema import TIMESTAMP


def selected_dataset(index: ArchiveIndex, table: str, selection: Selection) -> ds.Dataset:
    """Parquet files are read when it is queried. What is not yet rolled is read now."""
    dataset = _stamped_in_span(index, table, selection)
    if lasting := lasting_gaps(index, table, selection):  # a filtered dataset cannot be joined with another
        rows = [with_schema(own, dataset.schema) for own in lasting.values()]
        return ds.dataset(pa.concat_tables([dataset.to_table(), *rows]))
    return dataset


def _stamped_in_span(index: ArchiveIndex, table: str, selection: Selection) -> ds.Dataset:
    schema = index.schema(table, selection)
    paths = list[str]()
    unrolled = list[pa.Table]()
    streams: dict[tuple[str, str, str], set[Stream]] = {}
    for journal in index.journals(selection, [table]):
        for day in days_of(journal, selection):
            contents = journal.contents(day, selection.end, selection.filter)
            for extent in concerned_extents(contents, selection):
                if extent.table == table:
                    key = contents.exchange, extent.stream.market, extent.stream.channel
                    streams.setdefault(key, set()).add(extent.stream)
            for part, where in matching_parts(contents, [table], selection):
                if isinstance(part, FilePart):
                    paths.append(part.current_path())
                else:
                    unrolled += [with_schema(chunk.read(), schema) for chunk in part.chunks(where, None)]
    parquet = ds.ParquetFileFormat(
        default_fragment_scan_options=ds.ParquetFragmentScanOptions(page_checksum_verification=True)
    )
    sources = map(index.folder.source, dict.fromkeys(paths))
    fragments = [
        parquet.make_fragment(s, LocalFileSystem()) if isinstance(s, str) else parquet.make_fragment(s)  # type: ignore[arg-type]  # the stubs leave out Arrow's own files
        for s in sources
    ]
    dataset: ds.Dataset = ds.FileSystemDataset(fragments, schema, parquet)
    if unrolled:
        dataset = ds.dataset([dataset, ds.dataset(pa.concat_tables(unrolled))])
    tests = []
    if selection.start > 0:
        tests.append(ds.field("ts_recv") >= pa.scalar(selection.start, TIMESTAMP))
    if selection.end < FOREVER:
        tests.append(ds.field("ts_recv") < pa.scalar(selection.end, TIMESTAMP))
    if streams and selection.is_filtered:
        tests.append(reduce(operator.or_, (_is_among(key[0], own) for key, own in streams.items())))
    return dataset.filter(reduce(operator.and_, tests)) if tests else dataset


def _is_among(exchange: str, streams: set[Stream]) -> ds.Expression:
    """For streams of one market and channel. An empty name is stored as null."""
    test = ds.field("exchange") == exchange
    for column, names in zip(Stream._fields, zip(*streams, strict=True), strict=True):
        test &= ds.field(column).isin(pa.array([name or None for name in set(names)], pa.string()))
    return test
