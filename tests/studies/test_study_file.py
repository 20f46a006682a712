import pytest

from faultbank import InputError
from faultbank.studies.study_file import build_study, built_in_studies, read_study, study_text


@pytest.mark.parametrize("name", built_in_studies())
def test_a_study_survives_being_written(name, tmp_path):
    study = read_study(name, {})
    (tmp_path / "copy.toml").write_text(study_text(study))
    assert read_study(str(tmp_path / "copy.toml"), {}).model_dump() == study.model_dump()


def test_only_absolute_paths_change_when_a_study_is_saved(tmp_path):
    """An update reads the old model's study, whose paths are relative already."""
    study = build_study({"logs": {"healthy": [str(tmp_path / "new.csv"), "../../old.csv"]}}, "s")
    saved = study.relative_to(tmp_path / "models/pump")
    assert saved.logs.healthy == ("../../new.csv", "../../old.csv")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"dataset.run": 5}, r"'dataset\.run' is not a setting\. Did you mean 'runs'\? Allowed"),
        ({"plant.noise": 1}, r"'plant\.noise' is not a setting.*sensor_noise"),
        ({"bank.criterion": "bic"}, r"bank\.criterion: .*'ppcre', 'fpe', 'aic' or 'mdl'"),
        ({"dataset.runs": 10**9}, r"dataset\.runs: .*10000000"),
        ({"faults.0.size": [3, 1]}, r"faults\.0: size is LOW HIGH"),
        ({"plant.C": [[1, 0]]}, r"C has shape \(1, 2\)"),
        ({"faults.9.size": 1}, "no place 'faults.9.size'"),
        ({"format": 2}, "newer format 2"),
    ],
)
def test_a_mistake_names_the_key_and_what_is_allowed(setting, message):
    with pytest.raises(InputError, match=message):
        read_study("linear", setting)
