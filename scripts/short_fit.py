"""Reads each kind of file, fits, saves, reopens, predicts and reports, in the folder that is given."""

import sys
from pathlib import Path

import pyarrow
import pyreadstat

import panelzoo


def main(folder: Path) -> None:
    table = panelzoo.simulate("probit", households=12, purchases=120)[0]
    table.to_csv(folder / "data.csv", index=False)
    table.to_excel(folder / "data.xlsx", index=False)
    table.to_parquet(folder / "data.parquet")
    pyreadstat.write_sav(table, str(folder / "data.sav"))
    sources = [*folder.glob("data.*"), pyarrow.Table.from_pandas(table)]
    assert {panelzoo.load_choices(source).sizes["obs"] for source in sources} == {120}
    panelzoo.fit("probit", sources[0], holdout="last", out=folder / "run", chains=2, tune=50, draws=50)
    run = panelzoo.load_run(folder / "run")
    assert len(table.merge(run.predict(table, draws=5))) == len(table)
    assert (folder / "run" / "report.html").is_file()
    print("These versions work:", run.record["versions"])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
