import pytest

from linocs_ssm.cli import install


def test_an_ssm_that_is_there_is_left_alone(capsys, monkeypatch):
    monkeypatch.setattr(install, "_run", lambda *args: pytest.fail("nothing should be installed"))
    install.install_ssm()
    assert "already installed" in capsys.readouterr().out


def test_a_missing_compiler_is_named_before_anything_is_installed(monkeypatch):
    monkeypatch.setattr(install, "find_spec", lambda name: None)
    monkeypatch.setenv("CC", "no-such-compiler -O2")
    with pytest.raises(OSError, match=r"C compiler, and no-such-compiler was not found\. To get one"):
        install.install_ssm()
