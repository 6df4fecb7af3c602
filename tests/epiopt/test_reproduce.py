import csv

import epiopt


def test_a_study_is_recomputed_into_a_report(tmp_path):
    found = epiopt.reproduce("persuasion", out=tmp_path / "study")
    verdicts = [claim.verdict for claim in found.claims["persuasion"]]
    assert verdicts.count("reproduced") >= 12
    assert "we do better" in verdicts
    with open(found.folder / "claims.csv", encoding="utf-8-sig") as table:
        assert [row["verdict"] for row in csv.DictReader(table)] == verdicts
    assert "data:image/" in (found.folder / "report.html").read_text(encoding="utf-8")
