"""An edited file is refused when it is loaded, quickly and within little memory."""

import copy
import io
import json
import struct
import subprocess
import sys
import tracemalloc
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
    code("_x0 + ([[[0] * 10**4] * 10**4] * 10**4 == [[[0] * 10**4] * 10**4] * 10**4)"),
    code("_f0(_x0, **{'bins': 10**9})", ["pd.cut"]),
    code("_f0(_x0, _f1(1e9))", ["pd.cut", "int"]),
    code("_f0(_f1)(_x0, 10**9)", ["I", "pd.cut"]),
    code("_x0.astype(**{'dtype': '(99999999,)f8'})"),
    code("_x0 == ('a' * 10**4).replace('a', 'a' * 10**4).replace('a', 'a' * 10**4)"),
    code("_x0 == " + "_f0([" * 40 + "'\\n'" + "])" * 40, ["str"]),
    code("_x0 + (_f0([[0]] * 10**5) == _f0([0] * 10**5))", ["np.array"]),
    code("_x0.isin(_f0(['a' * 10**5] + [''] * 10**5))", ["np.array"]),
    code("_x0 + _f0(9, 10**10, dtype='O')", ["np.power"]),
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


def peak_before_refusal(call, message):
    tracemalloc.start()
    try:
        with pytest.raises(sas.SASError, match=message):
            call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_member_is_not_unpacked_beyond_its_declared_size(method):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        archive.writestr("model.json", b" " * 20_000_000)
    content = file.getvalue()
    understated = content.replace(struct.pack("<I", 20_000_000), struct.pack("<I", 50))
    assert peak_before_refusal(lambda: sas.load(io.BytesIO(understated)), "damaged") < 2e6


@pytest.fixture(scope="module")
def saved():
    sas.fit("y ~ I(b / 2) | s", *cohort()).save(file := io.BytesIO())
    return file


def test_a_file_that_was_compressed_still_opens(saved):
    write(file := io.BytesIO(), *members_of(saved), zipfile.ZIP_DEFLATED)
    first, second = (sas.load(io.BytesIO(f.getvalue())) for f in (saved, file))
    assert first.params.equals(second.params)


@pytest.mark.parametrize(
    "edit",
    [
        code("_x0.astype('str')" + ".str.replace('', 'a' * 99)" * 4),
        code("_x0.astype('str')" + ".str.replace('.', 'a' * 99, regex=True)" * 4),
        code(r"_x0.astype('str').str.replace('(?=(.*))', '\\1' * 9000, regex=True)"),
        code("_x0.astype('str').replace(['.'] * 5, ['a' * 99] * 5, regex=True)"),
        code("_x0.astype('str') + 'a' * 10**5"),
        code("(_x0 > 0).map({True: [0] * 10**5}).astype('str')"),
        code("_x0 + _f0([[0]] * 10**5)", ["np.array"]),
        code("_f0(_x0 > 0, 'a' * 10**5, '')", ["np.where"]),
        code("(_x0 * 0 + 9).astype('int').astype('O') ** 10**6"),
    ],
)
def test_work_that_only_the_rows_reveal_is_refused_before_it_is_done(saved, edit):
    document, members = members_of(saved)
    edit(document, members)
    write(file := io.BytesIO(), document, members)
    res, rows = sas.load(io.BytesIO(file.getvalue())), cohort()[1]
    assert peak_before_refusal(lambda: res.predict(rows), "10,000 numbers or characters") < 2e7
