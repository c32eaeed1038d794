"""Join the rows of all processes into one batch."""

import torch

from torch_cutoff._input.rows import Rows
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.tracing import widest_float

FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
NO_WEIGHT = -1


def gather_rows(rows: Rows, sync: bool) -> Rows:
    """With ``sync``, every rank's rows in rank order. Gradients return to each row's rank."""
    if not distributed.is_shared(sync):
        return rows
    scores, labels, weight = rows
    weight_code = NO_WEIGHT if weight is None else FLOATS.index(weight.dtype)
    is_soft = labels.dtype != torch.bool
    header = [scores.shape[-1], FLOATS.index(scores.dtype), weight_code, is_soft]
    headers = distributed.stack_ranks(torch.tensor(header, device=scores.device))
    sizes, score_codes, weight_codes, are_soft = headers.T.tolist()
    if not any(sizes):
        return rows

    parts = scores, labels, torch.ones_like(scores) if weight is None else weight
    packed = torch.stack([part.to(widest_float(scores.device)) for part in parts])
    scores, labels, weight = distributed.join_shards(packed, sizes).unbind()
    # A rank with no rows has no say in the dtype.
    codes = [code for code, size in zip(score_codes, sizes, strict=True) if size]
    dtype = torch.promote_types(FLOATS[min(codes)], FLOATS[max(codes)])
    if any(are_soft):
        labels = labels.detach().to(torch.promote_types(dtype, torch.float32))
    else:
        labels = labels > 0
    if max(weight_codes) == NO_WEIGHT:
        return Rows(scores.to(dtype), labels)
    return Rows(scores.to(dtype), labels, weight.to(FLOATS[max(weight_codes)]))
