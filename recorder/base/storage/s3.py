"""An S3 bucket: where it is, and writing to it.

pyarrow reads it, but cannot abort a multipart upload, and the parts of a failed one are billed. So botocore
writes each object in a single request, which leaves nothing behind when it fails.
"""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, BinaryIO

from pyarrow import fs

if TYPE_CHECKING:
    from botocore.client import BaseClient

_CONNECT_SECONDS = 5
_REQUEST_SECONDS = 30
_ATTEMPTS = 2


class Bucket:
    """Credentials come from the AWS SDKs' usual chain: the environment, a profile, or the host's role."""

    def __init__(self, name: str, options: Mapping[str, str]) -> None:
        self._name = name
        self._given_region = options.get("region")
        endpoint = (
            options.get("endpoint_override")
            or os.environ.get("AWS_ENDPOINT_URL_S3")
            or os.environ.get("AWS_ENDPOINT_URL")
        )
        if endpoint and "://" not in endpoint:
            endpoint = f"{options.get('scheme', 'https')}://{endpoint}"
        self._endpoint = endpoint

    @cached_property
    def region(self) -> str:
        """The URL's; else on AWS itself the bucket's own; else the environment's or the profile's."""
        if self._given_region:
            return self._given_region
        from botocore.exceptions import BotoCoreError, ClientError
        from botocore.session import Session

        try:
            usual = os.environ.get("AWS_REGION") or Session().get_config_variable("region") or "us-east-1"
            if self._endpoint:
                return usual
            try:
                reply = self._connect(usual).head_bucket(Bucket=self._name)
            except ClientError as refusal:  # which names the region too
                reply = refusal.response
        except BotoCoreError as error:
            raise OSError(f"cannot find the region of the bucket {self._name}: {error}") from None
        return str(reply["ResponseMetadata"]["HTTPHeaders"].get("x-amz-bucket-region", usual))

    def filesystem(self) -> fs.S3FileSystem:
        return fs.S3FileSystem(
            region=self.region,
            endpoint_override=self._endpoint,
            connect_timeout=_CONNECT_SECONDS,
            request_timeout=_REQUEST_SECONDS,
            retry_strategy=fs.AwsStandardS3RetryStrategy(max_attempts=_ATTEMPTS),
        )

    def put(self, key: str, content: BinaryIO) -> None:
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            self._client.put_object(Bucket=self._name, Key=key, Body=content)
        except (BotoCoreError, ClientError) as error:
            raise OSError(f"cannot write s3://{self._name}/{key}: {error}") from None

    @cached_property
    def _client(self) -> "BaseClient":
        return self._connect(self.region)

    def _connect(self, region: str) -> "BaseClient":
        from botocore.config import Config
        from botocore.session import Session

        config = Config(
            connect_timeout=_CONNECT_SECONDS,
            read_timeout=_REQUEST_SECONDS,
            retries={"mode": "standard", "total_max_attempts": _ATTEMPTS},
            proxies={},  # as pyarrow, which does not take the environment's
            request_checksum_calculation="when_required",  # not every store knows the newer checksums
        )
        return Session().create_client("s3", region, endpoint_url=self._endpoint, config=config)
