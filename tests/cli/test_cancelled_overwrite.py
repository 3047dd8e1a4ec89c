"""What the command line says when Ctrl-C takes back an overwrite."""

import signal

import torus
from torus.cli import main
from torus.cli.display import Display


def test_ctrl_c_before_the_first_point_offers_no_resume(tmp_path, monkeypatch, capsys):
    earlier = torus.equilibrium(torus.Flow(["x"], ["a - x"], {"a": 1}), [1], engine="scipy")
    folder = torus.run(earlier, tmp_path / "run").folder
    monkeypatch.setattr(Display, "iterate", lambda *_: signal.raise_signal(signal.SIGINT))
    command = ["run", "--example", "golden-curve", "--out", str(folder), "--engine", "scipy"]
    assert main([*command, "--overwrite"]) == 75
    printed = capsys.readouterr()
    assert printed.err.rstrip().endswith("so the earlier run is kept.")
    assert "torus resume" not in printed.out + printed.err
    assert torus.load(folder, engine="scipy")[-1].object == "equilibrium"
