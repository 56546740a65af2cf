import subprocess
import sys


def printed_by(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True).strip()


def test_parsing_a_command_imports_nothing_heavy():
    code = "import sys, hpipe.cli.main; print({'numpy', 'xarray', 'dask'} & set(sys.modules))"
    assert printed_by(code) == "set()"


def test_the_finder_leaves_once_the_accessor_is_there():
    code = """
import sys, hpipe, xarray
print(hasattr(xarray.DataArray, "hpipe"), [one for one in sys.meta_path if "hpipe" in repr(one)])
"""
    assert printed_by(code) == "True []"
