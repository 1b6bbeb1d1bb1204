// Benchmarks, each beside its yardstick in the same run.
//   vqround-bench kernels                  the hand kernels and their twins, on one layer
//   vqround-bench lattices                 the search for a lattice's vectors, and ggml's quantizer, on one matrix
//   vqround-bench kmeans                   k-means at k = 4096, d = 8, and FAISS with its flat index
//   vqround-bench estimate MODEL RECIPE    each stage's seconds as JSON, from the rates of products on this device
//   vqround-bench run|threads|fast MODEL OUT KEY=VALUE...    whole runs: see whole_run.h
// OMP_NUM_THREADS sets the threads, and VQROUND_BENCH_DEVICE=cuda a GPU, whose times are the clock's. On the CPU they
// are CPU seconds divided by the threads, so other jobs disturb them little.

#include <faiss/Clustering.h>
#include <faiss/IndexFlat.h>
#include <ggml.h>

#include "estimate.h"
#include "export/gguf/block_types.h"
#include "grid/group_factors.h"
#include "kernels/activations.h"
#include "kernels/reference/twins.h"
#include "rounding/kmeans.h"
#include "rounding/soft_linear.h"
#include "solver/columns.h"
#include "timing.h"
#include "weights/ggml_types.h"
#include "whole_run.h"

namespace vqround {
namespace {

void bench_kernels() {
  constexpr int64_t outputs = 1536, inputs = 576, tokens = 256, vocabulary = 49152;
  const Tensor weight = noise({outputs, inputs}), x = noise({tokens, inputs}), y = noise({tokens, outputs});
  const Tensor importance = weight.new_ones({inputs});
  const Rounded start = round_nearest(weight, fit_grid(weight, importance, {3}, {}));
  const auto form = make_parameterization(Learned::codebook, {4096, 8, 1, true, true});
  SoftLayer layer = soft_layer(start, form, form->fit(latent_of(start), 0), true, bench_device());
  layer.parameters[0] = noise({4096, 8}) * 0.1;
  harden_to_share(layer, 0.1);
  const FixedPointWeights fixed = current_weights(layer);
  const Tensor tile = weight.clone(), sum = weight.new_zeros({4096, 8}), logits = noise({2, tokens, vocabulary});
  const Tensor scales = weight.new_ones({outputs, 1, 48}), angles = noise({tokens, 32}),
               columns = noise({3, 128, outputs});
  const Tensor last_level = weight.new_full({}, decidedness_levels, at::kLong);
  const AffineGrid affine = {{7}, columns[1].abs() + 1, weight.new_ones({128, outputs})};
  const ColumnBlock block = {columns[0], {}, affine, noise({1, 128, 128}) * 1e-3, columns[2]};

  say("{}×{} weights, a tenth soft; {} tokens; sgemm {:.0f} GFLOP/s", outputs, inputs, tokens,
      product_rate(at::kFloat) / 1e9);
  const auto linear = soft_linear(layer);
  for (const ScalarType type : {at::kFloat, bench_device().is_cpu() ? at::kShort : at::kBFloat16}) {
    const double through_tiles = time_of([&] { linear->forward(x, type), linear->input_gradient(y, type); }, 1);
    say("decoding and multiplying as {}, forward and back: {:.0f} GFLOP/s", c10::toString(type),
        4.0 * tokens * outputs * inputs / through_tiles / 1e9);
  }
  say("{:<24}{:>12}{:>12}", "", "kernel, ms", "twin, ms");
  const auto compare = [](const char* name, auto kernel, auto twin, const auto&... arguments) {
    say("{:<24}{:>12.3f}{:>12.3f}", name, 1e3 * time_of([&] { kernel(arguments...); }),
        1e3 * time_of([&] { twin(arguments...); }));
  };
  compare("decode_rows", decode_rows, reference::decode_rows, fixed, 0, tile);
  compare("add_offset_gradient", add_offset_gradient, reference::add_offset_gradient, fixed, 0, tile.zero_(), sum);
  compare("sparse_offset_gradient", sparse_offset_gradient, reference::sparse_offset_gradient, fixed, x, y);
  compare("harden_from_level", harden_from_level, reference::harden_from_level, fixed, last_level);
  compare("grid_errors", grid_errors, reference::grid_errors, weight, importance, scales, scales, 7);
  compare("round_columns", round_columns, reference::round_columns, block);
  const GroupFactors factors = factors_of(fit_grid(columns[0].t(), {}, GridOptions{.type = GridType::q5_1}.of({}), {}));
  compare("improve_factors", improve_factors, reference::improve_factors, columns[0], weight.new_ones({1, 128}),
          factors);
  compare("nearest_centroids", nearest_centroids, reference::nearest_centroids, noise({8192, 8}), fixed.offsets);
  compare("rms_norm", vqround::rms_norm, reference::rms_norm, x, importance, 1e-5);
  compare("rotary", rotary, reference::rotary, x.view({1, tokens, 9, 64}), angles, angles);
  compare("silu_gate", silu_gate, reference::silu_gate, y, y);
  compare("divergence", divergence, reference::divergence, logits[0], logits[1], 1.0);
}

void bench_lattices() {
  constexpr int64_t outputs = 768, inputs = 768;
  const Tensor weight = noise({outputs, inputs}) * 0.05, importance = noise({inputs}).exp();
  const Tensor on_host = weight.cpu(), host_importance = importance.cpu();
  const InitOptions options = {.damping = 0.1, .order = true, .sweeps = 2};
  const Tensor x = noise({2 * inputs, inputs}) * importance.sqrt();
  const Hessian hessian = factorize(x.t().mm(x), options, Ordering::vectors);
  const auto error = [&](const Tensor& values) {
    return ((values.cpu() - on_host).square().mv(host_importance).sum() / on_host.square().mv(host_importance).sum())
        .item<double>();
  };
  say("{}×{} normal weights; ns a weight, and the weighted squared error as a share of the weights'", outputs, inputs);
  say("{:<10}{:>10}{:>10}{:>10}{:>10}{:>10}", "", "ggml", "error", "nearest", "error", "solver");
  for (const GridTraits& traits : grid_types()) {
    if (!traits.is_lattice()) continue;
    const GgmlType id = block_type(traits.type).id;
    std::vector<std::byte> blocks(matrix_bytes(traits.type, outputs, inputs));
    ggml_quantize_init(static_cast<ggml_type>(id));
    const double theirs = time_of([&] {
      ggml_quantize_chunk(static_cast<ggml_type>(id), on_host.const_data_ptr<float>(), blocks.data(), 0, outputs,
                          inputs, host_importance.const_data_ptr<float>());
    });
    const Tensor decoded = at::empty(on_host.sizes());
    decode_ggml(id, blocks, std::span(decoded.data_ptr<float>(), decoded.numel()));
    const auto fitted = [&] { return fit_grid(weight, importance, {.type = traits.type}, {}); };
    Quantized nearest;
    const double ours = time_of([&] { nearest = harden(round_nearest(weight, fitted(), importance)); });
    const double solving = time_of([&] { solve_columns(weight, hessian, fitted(), options); });
    const double unit = 1e9 / static_cast<double>(weight.numel());
    say("{:<10}{:>10.0f}{:>10.4f}{:>10.0f}{:>10.4f}{:>10.0f}", traits.name, theirs * unit, error(decoded), ours * unit,
        error(dequantize(nearest.codes, nearest.grid)), solving * unit);
  }
}

void bench_kmeans() {
  constexpr int64_t count = 1536 * 576 / 8, k = 4096, dim = 8, iterations = 10;
  const Tensor vectors = latent_of(at::empty({count, dim}).uniform_());
  const auto error = [&](const Tensor& centroids) {
    return reference::nearest_centroids(vectors, centroids.cpu()).distance.mean().item<double>();
  };

  Tensor ours;
  const double our_time = time_of([&] { ours = kmeans(vectors.to(bench_device()), k, iterations, 0).centroids; });
  faiss::Clustering clustering(dim, k);
  clustering.niter = iterations;
  clustering.min_points_per_centroid = 1;
  const double flat_time = time_of([&] {
    faiss::IndexFlatL2 index(dim);
    std::vector<int64_t> labels(count);
    clustering.train(count, vectors.const_data_ptr<float>(), index);
    index.assign(count, vectors.const_data_ptr<float>(), labels.data());
  });
  say("{} vectors, {} iterations, then every vector assigned", count, iterations);
  say("FAISS, flat index: {:.2f} s, squared error {:.4f}", flat_time,
      error(at::from_blob(clustering.centroids.data(), {k, dim})));
  say("vqround:           {:.2f} s, squared error {:.4f}, {:.1f} times as fast", our_time, error(ours),
      flat_time / our_time);
}

}  // namespace
}  // namespace vqround

int main(int argc, char** argv) try {
  const std::vector<std::string> words(argv + 1, argv + argc);
  if (words == std::vector<std::string>{"kernels"}) {
    vqround::bench_kernels();
  } else if (words == std::vector<std::string>{"lattices"}) {
    vqround::bench_lattices();
  } else if (words == std::vector<std::string>{"kmeans"}) {
    vqround::bench_kmeans();
  } else if (words.size() == 3 && words[0] == "estimate") {
    vqround::say("{}", vqround::estimated_stages(words[1], words[2]));
  } else if (words.size() >= 3 && words[0] == "run") {
    vqround::bench_run({words.begin() + 1, words.end()});
  } else if (words.size() >= 3 && words[0] == "threads") {
    vqround::bench_threads({words.begin() + 1, words.end()});
  } else if (words.size() >= 3 && words[0] == "fast") {
    vqround::bench_fast({words.begin() + 1, words.end()});
  } else {
    std::fputs(
        "usage: vqround-bench kernels | lattices | kmeans | estimate MODEL RECIPE\n"
        "       vqround-bench run MODEL OUT [preset=NAME] [against=PROGRAM] [score=DATA] [KEY=VALUE]...\n"
        "       vqround-bench threads MODEL OUT [preset=NAME] [threads=N] [KEY=VALUE]...\n"
        "       vqround-bench fast MODEL OUT gguf=FILE text=FILE [KEY=VALUE]...\n",
        stderr);
    return 2;
  }
  return 0;
} catch (const std::exception& error) {
  std::fputs(error.what(), stderr);
  return 1;
}
