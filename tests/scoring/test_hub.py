"""A model goes through `hf upload` to a mock of the hub on this machine, and comes back by its hf:// name."""

import base64
import hashlib
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from huggingface_hub import ModelCard

import jiqa
from tests.samples import brief_config

COMMIT = "c0ffee" + "0" * 34


class Hub(BaseHTTPRequestHandler):
    """One repository, me/mine, which keeps every file as plain content."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        url = f"http://{self.headers['Host']}/me/mine"
        answer = {"url": url, "commitUrl": f"{url}/commit/{COMMIT}", "commitOid": COMMIT}
        if "/preupload/" in self.path:
            answer["files"] = [
                file | {"uploadMode": "regular", "shouldIgnore": False} for file in json.loads(body)["files"]
            ]
        elif "/commit/" in self.path:
            files = [line["value"] for line in map(json.loads, body.splitlines()) if line["key"] == "file"]
            self.server.files.update({file["path"]: base64.b64decode(file["content"]) for file in files})
        self.answer(200, json.dumps(answer).encode())

    def do_GET(self):
        repository, _, place = self.path.partition("/resolve/")
        revision, _, name = place.partition("/")
        is_known = repository == "/me/mine" and revision in {"main", COMMIT} and name in self.server.files
        self.answer(200 if is_known else 404, self.server.files[name] if is_known else b"{}")

    def do_HEAD(self):
        self.do_GET()

    def answer(self, status, content):
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("ETag", hashlib.sha1(content).hexdigest())
        self.send_header("X-Repo-Commit", COMMIT)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else content)

    def log_message(self, *_):
        pass


@pytest.fixture
def hub():
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.files = {}
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_an_uploaded_model_has_a_card_and_loads_by_its_name(hub, ratings, tmp_path):
    run = jiqa.fit(brief_config(steps=2), ratings, tmp_path / "run")
    environment = os.environ | {
        **{"HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}", "NO_PROXY": "127.0.0.1", "HF_TOKEN": "mock"},
        **{"HF_HOME": str(tmp_path / "hf"), "HF_HUB_CACHE": str(tmp_path / "hf/hub")},
        **{f"HF_HUB_DISABLE_{name}": "1" for name in ("XET", "TELEMETRY", "UPDATE_CHECK")},
    }

    def command(*arguments):
        return subprocess.run([sys.executable, "-m", *arguments], env=environment, capture_output=True, text=True)

    uploaded = command("huggingface_hub.cli.hf", "upload", "me/mine", run.workdir / "model")
    assert sorted(hub.files) == ["README.md", "model.json", "model.safetensors"], uploaded.stderr
    card = ModelCard(hub.files["README.md"].decode())
    assert card.data.library_name == "jiqa"
    assert f"SROCC {run.results['srocc']:.3f}" in card.text
    assert all(str(ratings.parent).encode() not in content for content in hub.files.values())

    image = ratings.parent / "refs/0.png"
    scored = command("jiqa", "score", image, "--format=jsonl", "--model=hf://me/mine", f"--model=hf://me/mine@{COMMIT}")
    assert [json.loads(line)["score"] for line in scored.stdout.splitlines()] == pytest.approx(
        [run.scorer(image)] * 2, abs=1e-3
    )
    refused = command("jiqa", "score", image, "--model=hf://me/other")
    assert (refused.returncode, "The hub does not have it" in refused.stderr) == (2, True), refused.stderr

    (card_file := run.workdir / "model/README.md").write_text("My own words")
    (run.workdir / "repeats/0/scores.json").unlink()
    jiqa.fit(brief_config(steps=2), ratings, run.workdir)
    assert card_file.read_text() == "My own words"
    with pytest.raises(jiqa.InputError, match="Write hf://OWNER/NAME"):
        jiqa.load("hf://mine")
