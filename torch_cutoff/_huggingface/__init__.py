"""The parts of ``torch_cutoff.huggingface``. None of them imports transformers."""
