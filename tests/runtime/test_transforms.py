import copy
import io

import onnxruntime
import pytest
import torch
from torch.func import functional_call, grad, vmap

from tests.catalogue import class_rows, logistic_rows, mlp
from torch_cutoff import CutoffLayer, CutoffLoss, SelectiveClassifier, cutoff_interval

pytestmark = pytest.mark.usefixtures("term_on")
INPUTS, LABELS = logistic_rows(128)
layers = pytest.mark.parametrize("layer", [None, {"error_rate": 0.1}], ids=["default", "hard"])


def build(layer):
    return SelectiveClassifier(mlp(), layer and CutoffLayer(**layer))


def step(model, inputs, labels):
    return CutoffLoss()(model(inputs, labels), labels)


@layers
def test_one_compiled_graph_serves_every_batch_size(layer):
    torch.compiler.reset()
    eager, criterion = build(layer), CutoffLoss()
    model = copy.deepcopy(eager)
    # Inductor takes long, so it compiles the default layer only.
    options = {"fullgraph": True, "dynamic": True, "backend": "aot_eager" if layer else "inductor"}
    train = torch.compile(lambda x, y: criterion(model(x, y), y), **options)
    evaluate = torch.compile(model, **options)
    for size in (64, 37, 128):
        inputs, labels = INPUTS[:size].clone(), LABELS[:size].float()
        with torch.compiler.set_stance("default" if size == 64 else "fail_on_recompile"):
            model.train()
            losses = train(inputs, labels), step(eager.train(), inputs, labels)
            torch.testing.assert_close(*losses)
            grads = map(torch.autograd.grad, losses, (list(m.parameters()) for m in (model, eager)))
            torch.testing.assert_close(*grads)
            model.eval()
            with torch.no_grad():
                torch.testing.assert_close(evaluate(inputs), eager.eval()(inputs))


@pytest.mark.parametrize("temperature", [0.0, 0.5])
def test_vmap_of_grad_equals_a_loop(temperature):
    def width(scores, labels):
        return cutoff_interval(scores, labels, error_rate=0.2, temperature=temperature).half_width

    labels = (torch.rand(4, 50) < 0.5).long()
    scores = (torch.randn(4, 50) + labels).requires_grad_()
    widths = torch.stack(list(map(width, scores, labels)))
    torch.testing.assert_close(vmap(width)(scores, labels), widths)
    torch.testing.assert_close(
        vmap(grad(width))(scores, labels), torch.autograd.grad(widths.sum(), scores)[0]
    )
    torch.testing.assert_close(vmap(width, (0, None))(scores, labels[0])[0], widths[0])


def test_vmap_over_the_labels_alone():
    model, scores = SelectiveClassifier(torch.nn.Identity()), torch.randn(50)
    labels = torch.rand(3, 50) < 0.5
    expected = torch.stack([step(model, scores, row) for row in labels])
    torch.testing.assert_close(vmap(lambda row: step(model, scores, row))(labels), expected)


def test_training_works_after_a_first_call_in_inference_mode():
    model, weight = build(None), torch.ones(128, requires_grad=True)
    with torch.inference_mode():
        CutoffLoss().band_term(model(INPUTS, LABELS), LABELS)
    CutoffLoss()(model(INPUTS, LABELS, weight), LABELS, weight).backward()
    assert weight.grad.any()


@layers
def test_functional_gradients_of_a_model(layer):
    model = build(layer)
    parameters = dict(model.named_parameters())
    found = grad(lambda p: CutoffLoss()(functional_call(model, p, (INPUTS, LABELS)), LABELS))(
        parameters
    )
    expected = torch.autograd.grad(step(model, INPUTS, LABELS), list(parameters.values()))
    torch.testing.assert_close(tuple(found.values()), expected)


@layers
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_with_a_scaler_skips_overflow_and_learns(layer, dtype, device):
    model, inputs, labels = build(layer).to(device), INPUTS.to(device), LABELS.to(device)
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    scaler = torch.amp.GradScaler(device.type)

    def update(batch):
        optimizer.zero_grad()
        with torch.autocast(device.type, dtype):
            loss = step(model, batch, labels)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        return loss

    losses = [update(inputs) for _ in range(40)]
    assert losses[-1].dtype == model.cutoff.lower.dtype == torch.float32
    assert (model(inputs, labels).label == labels).float().mean() > 0.75
    before = copy.deepcopy(model.state_dict())
    assert not update(inputs * 1e38).isfinite()
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize("tasks", [1, 3])
@pytest.mark.filterwarnings("ignore::FutureWarning")  # inside the exporter
def test_export_and_onnx_decide_alike_at_any_batch_size(tasks, tmp_path):
    model = SelectiveClassifier(mlp(outputs=tasks), CutoffLayer(error_rate=0.3, num_tasks=tasks))
    model(INPUTS, LABELS[:, None].expand(-1, tasks))
    program = torch.export.export(
        model.eval(), (INPUTS,), dynamic_shapes=({0: torch.export.Dim("batch")},)
    )
    saved = io.BytesIO()
    torch.export.save(program, saved)
    restored = torch.export.load(io.BytesIO(saved.getvalue())).module()
    torch.onnx.export(program, f=tmp_path / "model.onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for size in (1, 500):
        inputs = torch.randn(size, 5)
        expected = model(inputs)
        torch.testing.assert_close(tuple(restored(inputs)), tuple(expected))
        outputs = session.run(None, {"x": inputs.numpy()})
        torch.testing.assert_close([*map(torch.tensor, outputs)], [*expected[:3], *expected.band])
    assert 0 < expected.accepted.float().mean() < 1


def test_one_compiled_graph_serves_a_schedule_of_temperatures():
    torch.compiler.reset()
    model = build(None)
    eager, compiled = (
        copy.deepcopy(model),
        torch.compile(model, fullgraph=True, backend="aot_eager"),
    )
    for epoch in range(12):
        model.cutoff.temperature = eager.cutoff.temperature = 0.7**epoch
        with torch.compiler.set_stance("fail_on_recompile" if epoch else "default"):
            torch.testing.assert_close(compiled(INPUTS, LABELS).band, eager(INPUTS, LABELS).band)


def test_many_classes_compile_and_autocast():
    torch.compiler.reset()
    inputs, labels = class_rows(2000, 5, flaw=3.0)
    model = SelectiveClassifier(torch.nn.Linear(5, 5), num_classes=5)
    model.scorer.weight.data += 2 * torch.eye(5)
    criterion = CutoffLoss()
    compiled = torch.compile(
        lambda x, y: criterion(model(x, y), y), fullgraph=True, backend="aot_eager"
    )
    losses = compiled(inputs, labels), step(model, inputs, labels)
    torch.testing.assert_close(*(torch.autograd.grad(loss, model.scorer.weight) for loss in losses))
    with torch.autocast("cpu", torch.bfloat16):
        assert step(model, inputs, labels).item() == pytest.approx(losses[0].item(), rel=0.02)


@pytest.mark.parametrize("rank_by", ["fitted", "softmax"])
@pytest.mark.filterwarnings("ignore::FutureWarning")  # inside the exporter
def test_many_classes_export(rank_by, tmp_path):
    inputs, labels = class_rows(2000, 5, flaw=3.0)
    model = SelectiveClassifier(torch.nn.Linear(5, 5), num_classes=5)
    model.scorer.weight.data += 2 * torch.eye(5)
    rule = model.calibrate([(inputs, labels)], coverage=0.7, rank_by=rank_by)
    assert rule.weights[:, 1:].any() == (rank_by == "fitted")
    program = torch.export.export(
        model.eval(), (inputs,), dynamic_shapes=({0: torch.export.Dim("batch")},)
    )
    torch.export.save(program, tmp_path / "model.pt2")
    expected = model(inputs[:99])
    torch.testing.assert_close(
        tuple(torch.export.load(tmp_path / "model.pt2").module()(inputs[:99])), tuple(expected)
    )
    torch.onnx.export(program, f=tmp_path / "model.onnx", verbose=False)
    outputs = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(
        None, {"x": inputs[:99].numpy()}
    )
    torch.testing.assert_close([*map(torch.tensor, outputs)], [*expected], atol=1e-4, rtol=1e-4)
