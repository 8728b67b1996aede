from cupy.cuda import runtime  # isort: skip (the others need it as they are imported)

from cupy import memory, stream
from cupy.memory import PinnedMemory, PinnedMemoryPointer

__all__ = ["Device", "PinnedMemory", "PinnedMemoryPointer", "runtime"]


class Device:
    def __init__(self, number=None):
        self.id = runtime.current_card if number is None else number
        self.pci_bus_id = f"0000:{runtime.visible_cards()[self.id]:02}:00.0"
        self.cublas_handle = 1

    def use(self):
        runtime.current_card = self.id

    def synchronize(self):
        stream.wait()

    @property
    def mem_info(self):
        return (
            memory.card_bytes() - memory.get_default_memory_pool().used_bytes(),
            memory.card_bytes(),
        )
