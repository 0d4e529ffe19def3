import json
import time

import pytest
from clusters import wait_for

import pisdask
from pisdask.storage import claim

NO_SUCH_PROCESS = 2**22 + 1


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "_BEAT_SECONDS", 0.2)
    monkeypatch.setattr(claim, "_MISSED_BEATS", 5)
    monkeypatch.setattr(claim, "_SETTLE_SECONDS", 0)
    return tmp_path / "claim.json"


@pytest.mark.parametrize(
    "owner",
    [{"host": "elsewhere"}, {"pid": NO_SUCH_PROCESS, "table": "of another container"}, {"pid": NO_SUCH_PROCESS}],
    ids=["another host", "a container with this host's name", "one that cannot be told from this"],
)
def test_an_owner_that_we_cannot_see_holds_its_claim_only_while_it_beats(path, owner):
    theirs = claim.Claim(path, path.parent)
    theirs._own |= owner
    with theirs, pytest.raises(pisdask.InputError, match="another run"), claim.Claim(path, path.parent):
        pass
    with claim.Claim(path, path.parent) as ours:
        assert ours.is_held()


def test_a_claim_that_was_taken_over_says_so(path):
    with claim.Claim(path, path.parent) as ours:
        ours.check()
        wait_for(lambda: path.write_text(json.dumps({"token": "usurper"})) and not ours.is_held())
        with pytest.raises(pisdask.RunError, match="took over"):
            ours.check()


@pytest.mark.parametrize("text", ["[1]", '{"host": HOST}', '{"host": HOST, "pid": -1, "beat": NaN}'])
def test_a_damaged_claim_is_taken_over(path, text):
    path.write_text(text.replace("HOST", json.dumps(claim.socket.gethostname())))
    started = time.monotonic()
    with claim.Claim(path, path.parent) as ours:
        assert ours.is_held()
    assert time.monotonic() - started < 10
