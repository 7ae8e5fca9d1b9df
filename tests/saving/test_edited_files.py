"""An edited file is refused when it is loaded, quickly and within little memory."""

import copy
import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import sas_glm as sas

from ..helpers import cohort, panel, quietly
from .test_files import DATA

FORMULA = "y ~ bs(a, df=4) + site + I(b / 2) + offset(np.log(years)) | s"


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    return json.loads(members["model.json"]), members


def write(path, document, members, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in (members | {"model.json": json.dumps(document)}).items():
            archive.writestr(name, content)


def places(node, path=()):
    """The path to every value, taking only the first item of a list."""
    children = (
        node.items()
        if isinstance(node, dict)
        else enumerate(node[:1])
        if isinstance(node, list)
        else ()
    )
    for key, child in children:
        yield (*path, key)
        yield from places(child, (*path, key))


@pytest.mark.parametrize("kind", ["exact", "penalized", "version 1"])
def test_with_any_field_null_a_file_is_refused_or_works(tmp_path, kind):
    path, (labeled, unlabeled) = tmp_path / "model", panel()
    options = {"cluster": "patient", "lambda_direction": 0.05 * (kind == "penalized")}
    sas.fit(FORMULA, labeled, unlabeled, **options).save(path)
    document, members = members_of(DATA / "version_1_exact.sasglm" if kind == "version 1" else path)
    refused = tried = 0
    for *parents, key in places(document):
        edited = node = copy.deepcopy(document)
        for parent in parents:
            node = node[parent]
        if node[key] is None:
            continue
        node[key], tried = None, tried + 1
        write(path, edited, members)
        try:
            res = sas.load(path)
            quietly(lambda r=res: (str(r.summary()), r.get_prediction(labeled[:2]).summary_frame()))
            quietly(
                lambda r=res: (
                    r.plan_labels(),
                    r.avg_predictions(labeled[:2]),
                    r.impute(labeled[:2]),
                )
            )
        except sas.SASError:
            refused += 1
    assert refused > 0.8 * tried > 60


def many_names(document, members):
    group = document["model"]["covariates"]["groups"][-1]
    group["codings"] = [group["codings"][0] | {"names": ["a", "b"]}] * 40


def code(text, functions=("I",)):
    def edit(document, members):
        definition = document["model"]["covariates"]["variables"][0]["definition"]
        definition |= {"code": text, "functions": list(functions)}

    return edit


def huge_array(document, members):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(content := io.BytesIO(), header)
    members["0.npy"] = content.getvalue()


def padded(document, members):
    members["padding"] = bytes(30_000_000)


EDITS = [
    *(many_names, huge_array, padded, code("_x0 + 9**9**9**9"), code("_x0.isin([0] * 10**10)")),
    *(code("_x0 + (1 << 10**11)"), code("_x0 == '%9999999999d' % 1")),
    *(code("_f0(_x0, 10**9)", ["poly"]), code("_f0(_x0, bins=10**10)", ["pd.cut"])),
    *(code("_x0 + _f0(5, -10**9)", ["round"]), code("_x0.astype('U999999999')")),
]


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")
def test_a_small_file_cannot_ask_for_huge_work(tmp_path):
    sas.fit("y ~ I(b / 2) | s", *cohort()).save(tmp_path / "model")
    for i, edit in enumerate(EDITS):
        document, members = members_of(tmp_path / "model")
        edit(document, members)
        write(tmp_path / f"{i}.edited", document, members, zipfile.ZIP_DEFLATED)
    script = """
import resource, sys, psutil, sas_glm
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2 * 10**8, -1))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for path in sys.argv[1:]:
    try:
        sas_glm.load(path)
    except sas_glm.SASError as error:
        print("exhausted" if "MemoryError" in str(error) else "refused")
"""
    command = [sys.executable, "-c", script, *tmp_path.glob("*.edited")]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["refused"] * len(EDITS)
