import os
import pickle
import pty
import re
import subprocess
import sys

import pytest

from distglasso._progress import Log, Update, display

# Half of a pass in about a second, held long enough to be drawn.
HALF_A_PASS = """
import time
from distglasso._progress import Update, display
with display() as show:
    show("a plain line")
    time.sleep(0.3)
    for rows in 0, 5000:
        show(Update("[red]<b>fit\\x1b[5m", "1 of 2 done", number=3, rows=rows, total=10_000))
        time.sleep(0.6)
"""


def test_an_update_is_text_that_keeps_its_parts():
    update = Update("first stage", "residual 1e-03", number=2, rows=1500, total=4000)
    assert update == "pass 2: first stage, residual 1e-03, 1,500 of 4,000 rows"
    assert Update("choosing alpha") == "in memory: choosing alpha"
    copy = pickle.loads(pickle.dumps(update))
    assert (copy, copy.stage, copy.number, copy.rows) == (update, "first stage", 2, 1500)


def test_a_log_gets_only_news(capsys):
    with display() as show:
        for _ in range(30):
            show("starting")
        for _ in range(30):
            show(Update("fit", "0 of 2 fits done"))
            show(Update("fit", "1 of 2 fits done"))
        for number in 1, 2:
            for rows in range(0, 101, 10):
                show(Update("fit", number=number, rows=rows, total=100))
        show("name\x1b[31m")
    assert [line.partition("] ")[2] for line in capsys.readouterr().err.splitlines()] == [
        "starting",
        "in memory: fit, 0 of 2 fits done",
        "in memory: fit, 1 of 2 fits done",
        "pass 1: fit, 0 of 100 rows",
        "pass 2: fit, 0 of 100 rows",
        r"name\x1b[31m",
    ]


def test_a_log_hears_of_a_long_pass_once_a_minute(capsys):
    now = 0
    log = Log(lambda: now)
    for now in range(1000):
        log(Update("scan", number=1, rows=min(now, 130), total=4000))
    assert capsys.readouterr().err.splitlines()[1:] == [
        "[  60.0 s] pass 1: scan, 60 of 4,000 rows, 1:05:40 left in this pass",
        "[ 120.0 s] pass 1: scan, 120 of 4,000 rows, 1:04:40 left in this pass",
        "[ 180.0 s] pass 1: scan, 130 of 4,000 rows, 1:29:18 left in this pass",
    ]


def test_a_terminal_gets_a_bar_and_the_time_left():
    ours, theirs = pty.openpty()
    env = os.environ | {"TERM": "xterm", "COLUMNS": "80", "PYTHONIOENCODING": "utf-8"}
    with subprocess.Popen([sys.executable, "-c", HALF_A_PASS], stderr=theirs, env=env):
        os.close(theirs)
        screen = b""
        try:
            while part := os.read(ours, 4096):
                screen += part
        except OSError:  # How Linux says that the other end has closed.
            pass
    os.close(ours)
    text = re.sub(r"\x1b\[[\d;?]*\w", "", screen.decode())
    assert "a plain line" in text
    assert r"pass 3: [red]<b>fit\x1b[5m, 1 of 2 done" in text
    assert re.search(r"━{10}.* 5,000 of 10,000 rows, 0:00:\d\d left in this pass", text)


@pytest.mark.system
def test_a_notebook_gets_one_output_that_is_redrawn(tmp_path):
    manager = pytest.importorskip("jupyter_client.manager")
    pytest.importorskip("ipykernel")
    kernel = manager.KernelManager(transport="ipc", ip=str(tmp_path / "kernel"))
    kernel.start_kernel()
    client, messages = kernel.client(), []
    try:
        client.start_channels()
        client.wait_for_ready(60)
        client.execute_interactive(HALF_A_PASS, output_hook=messages.append, timeout=60)
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
    kinds = [message["msg_type"] for message in messages]
    assert (kinds.count("display_data"), kinds.count("stream"), kinds.count("error")) == (1, 0, 0)
    *_, half, last = (m["content"]["data"]["text/html"] for m in messages if "data" in m["content"])
    assert half.startswith('<progress value="5000" max="10000">')
    assert "pass 3: [red]&lt;b&gt;fit" in half
    assert "left in this pass" in half
    assert last == ""
