"""Earlier homes, until their users have switched."""

from mmanova_ppl.results.fit import load
from mmanova_ppl.results.storage.writing import check_writable

__all__ = ["check_writable", "load"]
