"""scripts/layers.py accepts calls that go downward, and names each kind of fault."""
import json
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[2] / "scripts/layers.py"


def function(name, callee=None):
    return f"int {callee}(void); int {name}(void) {{ return {callee}(); }}\n" if callee \
        else f"int {name}(void) {{ return 0; }}\n"


SOUND = {
    "common/low.c": function("low"),
    "daemon/engine/engine.h": "",
    "daemon/engine/map/index.h": "",
    "daemon/engine/map/index.c": '#include "engine/map/index.h"\n' + function("find", "low"),
    "daemon/engine/path/read.c": function("fetch", "find"),
    "ctl/one.c": '#include "engine/engine.h"\n' + function("one", "two"),
    "ctl/two.c": function("two", "fetch"),
    "plugin/plugin.c": function("serve", "low"),
}


def check(root, files):
    build, commands = root / "build", []
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    for name in (name for name in files if name.endswith(".c")):
        (build / name).parent.mkdir(parents=True, exist_ok=True)
        subprocess.run(["cc", "-c", "-I../daemon", f"../{name}", "-o", f"{name}.o"], cwd=build,
                       check=True)
        commands.append({"file": f"../{name}", "output": f"{name}.o"})
    (build / "compile_commands.json").write_text(json.dumps(commands))
    (build / "meson-info").mkdir()
    (build / "meson-info/meson-info.json").write_text(
        json.dumps({"directories": {"source": str(root)}}))
    return subprocess.run([sys.executable, SCRIPT, build], capture_output=True, text=True)


def test_calls_that_go_downward_pass(tmp_path):
    done = check(tmp_path, SOUND)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("name, text, words", [
    ("ctl/two.c", function("two", "one"), ["circle", "ctl/one.c (one)", "ctl/two.c (two)"]),
    ("common/up.c", function("up", "one"), ["common/up.c calls ctl/one.c (one)"]),
    ("daemon/engine/map/up.c", function("up", "fetch"), ["path is not below daemon/engine/map"]),
    ("daemon/frontend/side.c", function("side", "serve"), ["plugin is not below"]),
    ("daemon/novel/new.c", function("novel"), ["daemon/novel/new.c is in no layer"]),
    ("ctl/pry.h", '#include "engine/map/index.h"\n', ["ctl/pry.h includes engine/map/index.h"]),
    ("ctl/pry.h", '#include "../daemon/engine/map/index.h"\n', ["ctl/pry.h", "private"]),
], ids=["circle", "upward", "within_engine", "sideways", "no_layer", "header", "relative_header"])
def test_a_fault_is_named(tmp_path, name, text, words):
    done = check(tmp_path, SOUND | {name: text})
    [line] = done.stderr.splitlines()
    assert done.returncode == 1 and all(word in line for word in words)
