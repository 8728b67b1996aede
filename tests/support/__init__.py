"""What several test files share: small jobs, independent answers and ways to run the program.

No module here imports an optional package, since the GPU's tests run on nodes that have none.
"""

import pytest

# A failed `assert` in these helpers shows its values, as one in a test does.
pytest.register_assert_rewrite(
    "support.conformance", "support.formats", "support.runs", "support.small_jobs"
)
