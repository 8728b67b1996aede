import os

current_card = 0


class CUDARuntimeError(RuntimeError):
    def __init__(self, status, message):
        super().__init__(message)
        self.status = status


def visible_cards():
    cards = os.environ.get("STAND_IN_CARDS", "1")
    if cards == "no driver":
        raise CUDARuntimeError(
            35, "cudaErrorInsufficientDriver: CUDA driver version is insufficient"
        )
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        return list(range(int(cards)))
    return [int(word) for word in listed.split(",") if word.isdigit() and int(word) < int(cards)]


def getDeviceCount():  # noqa: N802 (CuPy's name)
    if not visible_cards():
        raise CUDARuntimeError(100, "cudaErrorNoDevice: no CUDA-capable device is detected")
    return len(visible_cards())


def runtimeGetVersion():  # noqa: N802 (CuPy's name)
    return 1000 * int(os.environ.get("STAND_IN_CUDA", "13"))


def getDeviceProperties(number):  # noqa: N802 (CuPy's name)
    card = visible_cards()[number]
    major, minor = map(int, os.environ.get("STAND_IN_CAPABILITY", "9.0").split("."))
    return {
        "name": f"stand-in card {card}".encode(),
        "multiProcessorCount": 2,
        "major": major,
        "minor": minor,
        "uuid": bytes([1 + card] * 16) + str(os.getpid()).encode(),  # CuPy reads past its end
    }
