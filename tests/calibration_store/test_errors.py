"""What may be shown of a URL."""

import pytest

from calibration_store.errors import public_url


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("https://alice:secret@host/a.zarr", "https://host/a.zarr"),
        ("https://secret@host:8443/a.zarr/", "https://host:8443/a.zarr/"),
        ("https://host/a.zarr?token=secret#secret", "https://host/a.zarr"),
        ("https://host:80/my store?mail=a@b&token=secret", "https://host:80/my store"),
        ("https://alice:secret@host/a?mail=a@b&token=secret", "https://host/a"),
        ("https://alice:se cr@et@host/a", "https://host/a"),
        ("https://alice:sec/ret@host/a", "https://host/a"),
        ("https://alice:sec#ret@host/a?secret", "https://host/a"),
        ("ftp://alice:secret@[::1]:21/a", "ftp://[::1]:21/a"),
        ("zip://a.zarr::s3://key:secret@bucket/a.zip?secret", "zip://a.zarr::s3://bucket/a.zip"),
        (
            "tcp://a:secret@host:1: no answer (at tcp://secret@host)",
            "tcp://host:1: no answer (at tcp://host)",
        ),
    ],
)
def test_passwords_and_tokens_are_left_out(text, shown):
    assert public_url(text) == shown


@pytest.mark.parametrize("text", ["data/a@b?#1.zarr", r"C:\data\a.zarr", "https://host:80/a@v1/b.zarr", ""])
def test_all_else_is_unchanged(text):
    assert public_url(text) == text
