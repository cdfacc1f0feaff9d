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
    from recorder.roll.store.uploading import pending_uploads

    folder, remote = local_folder(data), RemoteFolder(store)
    open_folder(data)
    uploads = pending_uploads(folder, remote, everything=True)
    with progress_bar("uploading", lambda: len(uploads)) as advance:
        for upload in uploads:
            upload()
            advance(1)
    click.echo(f"{remote.location} is up to date, after {len(uploads):,} uploads", err=True)
