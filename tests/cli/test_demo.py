from matplotlib.image import imread

from linocs_ssm.cli.demo import run_demo


def test_the_demo_shows_the_gain_and_saves_its_picture(tmp_path, capsys):
    run_demo(tmp_path / "out", 1)
    printed = capsys.readouterr()
    row = next(line for line in printed.out.splitlines() if line.startswith("Operator error"))
    stock, ours = map(float, row.split()[-2:])
    assert ours < stock / 5 and not printed.err
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["free_runs.png"]
    assert imread(tmp_path / "out" / "free_runs.png").std() > 0.05
