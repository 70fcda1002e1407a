import io
import re

import pandas as pd
import pytest
from checks import run_at
from click.testing import CliRunner

import panelzoo
from panelzoo.cli import main

SHORT = "--chains 2 --draws 30 --tune 40 --max-depth 3 --no-compile"
ODD_BRAND = "<b>$x^$ & co/1"


def call(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(scope="module")
def folder(small_table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    small_table.replace("brand1", ODD_BRAND).to_csv(folder / "data.csv", index=False)
    data = f"{folder}/data.csv --w income --holdout last --base brand3"
    result = call(f"fit responsiveness {data} --out {folder}/a {SHORT}", status=3)
    assert "NOT CONVERGED" in result.output and "20 occasion(s) up to a household's first" in result.output
    call(
        f"fit probit-cross {data} --out {folder}/b --kernel logit --segments 2 --no-state-dependence {SHORT}",
        3,
    )
    return folder


def test_the_report_is_self_contained_and_keeps_labels_as_text(folder):
    page = (folder / "a/report.html").read_text()
    assert all(
        link.startswith(("#", "data:image/png")) for link in re.findall(r'(?:src|href)="([^"]*)', page)
    )
    assert ODD_BRAND not in page and "&lt;b&gt;$x^$ &amp; co/1" in page
    assert page.count("<img") == 5 and "NOT CONVERGED" in page
    for name in (
        "estimates",
        "responsiveness",
        "bayes_factors",
        "elasticities_price",
        "lift_feature",
        "scores",
    ):
        assert (
            len(pd.read_csv(folder / f"a/tables/{name}.csv")) and (folder / f"a/tables/{name}.tex").exists()
        )
    assert CliRunner().invoke(main, ["report", str(folder / "b"), "--name-households"]).exit_code == 0
    segments = pd.read_csv(folder / "b/tables/segments.csv", index_col="household")
    assert segments.sum(axis=1).tolist() == pytest.approx([1] * 20)


def test_compare(folder):
    output = call(f"compare {folder}/a {folder}/b --out {folder}/both").output
    assert "has NOT CONVERGED" in output and "leaves out 20 observation(s)" in output
    table = pd.read_csv(folder / "both/tables/comparison.csv").query("score == 'log_score'")
    best, other = (
        panelzoo.load_run(folder / {"responsiveness": "a", "probit-cross": "b"}[name])
        .scores["holdout"]["log_score"]
        .values
        for name in table["run"]
    )
    assert (
        table["difference"].tolist() == pytest.approx([0, (other - best).sum()]) and other.sum() < best.sum()
    )
    assert table["difference_se"].iloc[1] == pytest.approx((other - best).std(ddof=1) * 20**0.5)


@pytest.mark.parametrize("part", ["choices", "hold-out sample", "column price"])
def test_compare_refuses_other_data(folder, part):
    table = pd.read_csv(folder / "data.csv")
    table = {
        "choices": table.query("household != 'h1'"),
        "column price": table.assign(price=table["price"] ** 2),
    }.get(part, table)
    other = run_at("probit", table, {}, holdout=None if part == "hold-out sample" else "last")
    with pytest.raises(panelzoo.InputError, match=f"different data.*{part}"):
        panelzoo.compare(folder / "a", other)


@pytest.mark.slow
def test_predict_and_what_if(folder):
    pd.read_csv(folder / "data.csv").drop(columns="chosen").head(30).to_csv(folder / "new.csv", index=False)
    table = pd.read_csv(io.StringIO(call(f"predict {folder}/a {folder}/new.csv --draws 10").stdout))
    assert table.groupby(["household", "occasion"])["probability"].sum().tolist() == pytest.approx([1] * 10)
    output = call(
        f"what-if {folder}/a --scale price:brand3=0.9 --set feature=0 --without brand2 --draws 20 "
        f"--out {folder}/shares.csv"
    ).stdout
    assert pd.read_csv(folder / "shares.csv", index_col="brand").loc["brand2", "scenario"] == 0
    assert re.search(r"brand2 +0\.\d+ +0\.000 ", output)


def test_listings_and_the_simulator(tmp_path):
    assert "probit-cross" in call("models").output and "soda" in call("datasets").output
    assert "--no-state-dependence" in call("models responsiveness").output
    assert (
        '"beta": [-1.0]'
        in call(f"simulate probit --out {tmp_path}/s.csv --households 5 --purchases 60 --beta -1").output
    )
    output = call(f"check probit {tmp_path}/s.csv --w income").output
    assert "60 obs" in output and "does not use --w" in output and "pass --trait-effects" in output


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit probbit cracker --out x", "Did you mean 'probit'"),
        ("fit probit nowhere.csv --out x", "no such file"),
        ("check probit cracker --segmants 2", "Did you mean 'segments'"),
        ("check probit cracker --prior beta_sd", "NAME=VALUE"),
        ("check probit cracker --config nowhere.toml", "nowhere.toml"),
        ("check probit-cross cracker", "--w"),
        ("report nowhere", "not a panelzoo run"),
    ],
)
def test_bad_input_exits_with_2(line, message):
    assert message in call(line, status=2).output
