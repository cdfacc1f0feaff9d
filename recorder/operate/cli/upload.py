"""`upload`: a data directory to a store, on request."""

import click

from recorder.operate.cli.options import data_option, local_folder
from recorder.operate.cli.output import progress_bar


@click.command("upload")
@click.argument("store", metavar="URL")
@data_option
def upload_command(store: str, data: str) -> None:
    """Copy sealed journals and Parquet to s3://bucket/prefix. With `store` set, the daemon does this."""
    from recorder.base.storage.locations import open_folder
    from recorder.base.storage.object_store import RemoteFolder
    from recorder.catalog.checkpoint import LATE_WRITER, STORE_WRITER
    from recorder.roll.upload import pending_uploads

    folder = local_folder(data)
    remote = RemoteFolder(store)
    open_folder(data)
    uploads = pending_uploads(folder, remote, everything=True)
    with progress_bar("uploading", lambda: len(uploads)) as advance:
        for upload in uploads:
            upload()
            advance(1)
    click.echo(f"{remote.location} is up to date, after {len(uploads):,} uploads", err=True)
    for journal in remote.names("journal"):
        theirs = remote.names(f"checkpoints/{journal}")
        late = {name[:10] for name in folder.names(f"checkpoints/{journal}") if f".{LATE_WRITER}" in name}
        if days := sorted(day for day in late if f"{day}.{STORE_WRITER}.json" not in theirs):
            click.echo(
                f"{journal} {', '.join(days)}: frames came after retention, and only their journal is "
                f"uploaded; `recorder roll --data {remote.location}` adds them to the store's Parquet",
                err=True,
            )
