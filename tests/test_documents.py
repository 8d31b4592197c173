import pytest

DEEP = "[" * 50_000 + "]" * 50_000
FILES = {
    "returns.csv": "date,A,B\n2024-01-02,0.01,0.02\n2024-01-03,-0.01,0\n2024-01-04,0,-0.01\n",
    "lists.toml": f'store = "p.zarr"\nx = {DEEP}',
    "tables.toml": 'store = "p.zarr"\n[optimize' + ".constraints" * 1100 + "]",
    "variable.toml": 'store = "p.zarr"\n[synth]\nassets = "${DEEP}"',
    "deep.json": DEEP,
    "store/zarr.json": DEEP,
    "foreign/.zgroup": DEEP,
}


@pytest.mark.parametrize(
    "line",
    [
        "run lists.toml",
        "run tables.toml",
        "run variable.toml",
        "optimize returns.csv -q --bounds deep.json",
        f"info store --storage-options {DEEP}",
        "info store",
        "optimize foreign -q",
    ],
    ids=lambda line: line[:40],
)
def test_deep_nesting_is_bad_input(line, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DEEP", DEEP)
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    outcome = cli(*line.split())
    assert outcome.status == 2 and outcome.err.count("\n") == 1, outcome.err
