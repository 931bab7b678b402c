"""What `info` shows of a study that someone else wrote."""

from pathlib import Path


def test_a_command_cannot_hide_behind_control_characters(cli):
    Path("case").mkdir()
    Path("s.toml").write_text(
        r"""
        [solver]
        template = "case"
        command = ["first", "\r\u001b[2Ksecond\n\u202e", "é{{a}}"]
        output = "out.npz"
        [sweep]
        a = [1, 2]
        """,
        encoding="utf-8",
    )
    assert r"first '\r\x1b[2Ksecond\n\u202e' 'é{{a}}'" in cli("info", "s.toml").out
