"""From texts to vectors. A model is fetched from Hugging Face at its first use, and run by ONNX Runtime."""

import logging
import os
import threading
import time
from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.forking import after_fork
from annservice.core.concurrency.hurry import afford
from annservice.core.concurrency.threads import run_all
from annservice.core.errors import Forbidden, InvalidInput, Unavailable
from annservice.model.embedding import MODELS, Embed, Model

_FILES = "tokenizer.json", "onnx/model.onnx"
_BATCH_TOKENS, _TEXTS_AT_ONCE, _SECONDS_BETWEEN_REPORTS = 512, 1024, 10
_log = logging.getLogger(__name__)


class Encoder:
    """Each batch runs on one of our own threads, so a fork leaves no pool of the runtime's behind."""

    def __init__(self, name: str, model: Model) -> None:
        # Otherwise the runtime reports its use to its maker.
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
        try:
            import onnxruntime
            from huggingface_hub import hf_hub_download
            from tokenizers import Tokenizer, Truncation
        except ImportError as error:
            raise InvalidInput(
                f'Embedding needs an extra ({error}). In a clone of annservice, run: pip install ".[embed]"'
            ) from error
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        try:
            vocabulary, weights = (
                hf_hub_download(model.repository, file, revision=model.revision) for file in _FILES
            )
            tokenizer = Tokenizer.from_file(vocabulary)
            self._session = onnxruntime.InferenceSession(weights, options, ["CPUExecutionProvider"])
        except Exception as error:  # The three libraries' errors have no other base in common.
            _log.warning("The model %s could not be loaded: %s", name, error)
            raise Unavailable(
                f"The model {name} could not be fetched or read ({type(error).__name__}). With access to "
                f"Hugging Face, run: hf download {model.repository} {' '.join(_FILES)} --revision "
                f"{model.revision} --force-download. HF_HOME names the folder that it is kept in."
            ) from error
        tokenizer.padding, tokenizer.truncation = None, Truncation(max_length=model.tokens)
        self._tokenizer, self._dim = tokenizer.compile(), model.dim

    def encode(self, texts: Sequence[str], one_by_one: bool = False) -> Array:
        """A unit vector for each. `one_by_one`, not even its last bit can depend on the other texts."""
        vectors, reported = np.empty((len(texts), self._dim), np.float32), time.monotonic()
        for start in range(0, len(texts), _TEXTS_AT_ONCE):
            if time.monotonic() > reported + _SECONDS_BETWEEN_REPORTS:
                _log.info("Embedded %d of %d texts.", start, len(texts))
                reported = time.monotonic()
            some = slice(start, start + _TEXTS_AT_ONCE)
            self._fill(vectors[some], texts[some], one_by_one)
        return vectors

    def _fill(self, vectors: Array, texts: Sequence[str], one_by_one: bool) -> None:
        """Only texts of one length share a batch, so no work goes into padding."""
        tokens = [self._tokenizer.encode(text.encode(errors="replace").decode()).ids for text in texts]
        by_length, batches = defaultdict(list), list[list[int]]()
        for row, each in enumerate(tokens):
            by_length[len(each)].append(row)
        for length, rows in by_length.items():
            size = 1 if one_by_one else max(1, _BATCH_TOKENS // length)
            batches += (rows[at : at + size] for at in range(0, len(rows), size))

        def run(rows: list[int]) -> None:
            ids = np.array([tokens[row] for row in rows], np.int64)
            inputs = {"attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
            means = self._session.run(None, {"input_ids": ids, **inputs})[0].mean(axis=1)
            vectors[rows] = means / np.linalg.norm(means, axis=1, keepdims=True)

        run_all(run, batches)


class _Encoders:
    """Those of this process, which all its collections share."""

    def __init__(self) -> None:
        self.allowed: Collection[str] = MODELS.keys()
        self._loaded: dict[str, Encoder] = {}
        self._start_idle()
        after_fork(self._start_idle)

    def _start_idle(self) -> None:
        self._loading = threading.Lock()

    def check_allowed(self, name: str) -> None:
        if name not in self.allowed:
            raise Forbidden(
                f"This server does not load the model {name}. Pass vectors of your own, "
                f"or have it started with --embed-models {name}."
            )

    def of(self, embed: Embed) -> Encoder:
        afford()
        self.check_allowed(embed.model)
        if (model := MODELS.get(embed.model)) is None or model.revision != embed.revision:
            raise InvalidInput(
                f"The field was embedded by {embed.model} at {embed.revision}, which this release does not have. "
                "Pass vectors, or use the release that created it."
            )
        with self._loading:
            if embed.model not in self._loaded:
                self._loaded[embed.model] = Encoder(embed.model, model)
            return self._loaded[embed.model]


encoders = _Encoders()
