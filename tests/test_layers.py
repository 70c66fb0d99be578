import pytest

from tests.layers import faults


@pytest.mark.parametrize(
    ("files", "fault"),
    [
        ({"path/a.c": "send/b.h"}, "path/a.c may not include send/b.h"),
        ({"queue/a.h": "path/b.h"}, "queue/a.h may not include path/b.h"),
        ({"pump/a.c": "wire/b.h"}, "pump/a.c may not include wire/b.h"),
        ({"send/a.c": "send/b.h", "send/b.c": "send/a.h"}, "a circle of includes"),
    ],
)
def test_an_include_that_points_the_wrong_way_is_named(tmp_path, files, fault):
    for name, header in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f'#include "{header}"\n')
    (found,) = faults(tmp_path)
    assert fault in found
