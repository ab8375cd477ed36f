"""Whatever happens to the cache's folder costs time at most."""

import os
import time

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from brian2_dca.jit import store


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "cache_directory", lambda: tmp_path)
    return tmp_path / "kernels"


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.binary(max_size=40), st.integers(0, 72), st.integers(0, 72), st.binary(max_size=9))
def test_any_change_to_an_entry_makes_it_missing(folder, content, start, stop, patch):
    store.write("key", content)
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    path.write_bytes(changed := whole[:start] + patch + whole[stop:])
    assert store.read("key") == (content if changed == whole else None)


def test_an_entry_under_another_name_is_not_used(folder):
    store.write("one", b"1")
    store.write("two", b"2")
    first, second = folder.iterdir()
    first.replace(second)
    assert store.read("one") is store.read("two") is None


@pytest.mark.parametrize("kind", ["pipe", "link", "folder"])
def test_something_else_in_an_entrys_place(folder, tmp_path, kind, recwarn):
    store.write("key", b"old")
    (path,) = folder.iterdir()
    path.unlink()
    (tmp_path / "thesis").write_text("mine")
    {"pipe": os.mkfifo, "link": lambda x: x.symlink_to(tmp_path / "thesis"), "folder": os.mkdir}[
        kind
    ](path)
    assert store.read("key") is None
    store.write("key", b"new")
    assert store.read("key") == (None if kind == "folder" else b"new")
    assert (tmp_path / "thesis").read_text() == "mine"


def test_the_least_recently_used_entries_go_first(folder, monkeypatch):
    monkeypatch.setenv("BRIAN2_DCA_CACHE_MB", "0.0035")
    clock = iter(range(time.time_ns() + 10**12, 2**63, 10**10))
    monkeypatch.setattr(store.time, "time_ns", lambda: next(clock))
    folder.mkdir()
    (folder / "notes.txt").write_bytes(bytes(9000))
    for key in "abc":
        store.write(key, bytes(1000))
    store.read("a")
    store.write("d", bytes(1000))
    assert [key for key in "abcd" if store.read(key)] == ["a", "c", "d"]
    assert (folder / "notes.txt").exists()


@pytest.mark.parametrize("text", ["lots", "-1", "nan"])
def test_a_bad_limit_is_named_and_ignored(monkeypatch, text):
    monkeypatch.setenv("BRIAN2_DCA_CACHE_MB", text)
    with pytest.warns(UserWarning, match="BRIAN2_DCA_CACHE_MB"):
        store.write("key", b"kept")
    assert store.read("key") == b"kept"


def test_a_read_only_folder_is_still_read_and_warns_once(monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(30, "Read-only file system")

    store.write("old", b"kept")
    monkeypatch.setattr(store, "atomic_write", refuse)
    monkeypatch.setattr(store.os, "utime", refuse)
    with pytest.warns(UserWarning, match="Read-only") as caught:
        store.write("new", b"lost")
        store.write("newer", b"lost")
    assert len(caught) == 1 and (store.read("old"), store.read("new")) == (b"kept", None)
