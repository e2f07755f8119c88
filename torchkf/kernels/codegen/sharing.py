"""Tasks whose sequences share one covariance recursion."""

from torchkf.kernels.codegen.space import Owner, Space
from torchkf.kernels.codegen.values import Index, Value


class SharingSpace(Space):
    """A task is up to "share" of the "members" sequences of one group."""

    def _begin(self, task: Value) -> None:
        members, share = self.argument("members"), self.argument("share")
        tasks_per_group = (members + share - 1) // share
        self._task, self._group = task, task // tasks_per_group
        self._first_member = (task - self._group * tasks_per_group) * share
        self.sequences = (members - self._first_member).at_most(share)
        self.leads_group = self._first_member.equals(0)

    def _task_offset(self, owner: Owner, outer_stride: Value, row_stride: Value) -> Value:
        if owner == "sequence":
            return self._group * outer_stride + self._first_member * row_stride
        return (self._group if owner == "group" else self._task) * outer_stride

    def _padded(self, size: Index) -> Index:
        size = self.argument("share") if size is self.sequences else size
        return (size + self.vector.width - 1) // self.vector.width * self.vector.width
