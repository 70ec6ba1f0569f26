import pytest

from afbm_torch.kernels.cpu.runtime import kernel


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """A kernel as a new process would define it."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def define():
        def double(x):
            return 2 * x

        return kernel(double)

    return define


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("left", [0, 99])
def test_a_truncated_cache_is_rebuilt(fresh, tmp_path, suffix, left):
    assert fresh()(1) == 2
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:left])
    assert fresh()(2) == 4
    rebuilt = path.stat()
    assert fresh()(3) == 6
    assert rebuilt.st_size > 99 and path.stat().st_mtime_ns == rebuilt.st_mtime_ns


def test_a_kernel_runs_on_a_full_disk(fresh, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.replace", full)
    assert fresh()(1) == 2
