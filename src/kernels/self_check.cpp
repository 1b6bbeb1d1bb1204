#include "kernels/self_check.h"

#include <ATen/ops/eye.h>
#include <ATen/ops/linalg_cholesky_ex.h>
#include <ATen/ops/linalg_eigvalsh.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/scaled_dot_product_attention.h>

#include <span>

#include "base/random.h"
#include "base/strings.h"
#include "kernels/activations.h"
#include "kernels/products.h"
#include "kernels/reference/twins.h"

// The inputs are small multiples of powers of two, so that their sums and products are exact. A sound kernel then
// makes the same choices as its twin, in whatever order it adds and whether or not it fuses a multiplication.

namespace vqround {
namespace {

using Outputs = std::vector<Tensor>;

/// The same whole numbers from `least` to `most` at every call, as floats.
Tensor sample_numbers(at::IntArrayRef shape, int least, int most) {
  Tensor numbers = at::empty(shape);
  Random random(numbers.numel() + most, "self-check");
  for (float& number : std::span(numbers.data_ptr<float>(), numbers.numel()))
    number = static_cast<float>(least + random.below(most - least + 1));
  return numbers;
}

/// Odd multiples of 1/128 within ±`reach`, which never lie halfway between two even levels.
Tensor sample_values(at::IntArrayRef shape, int reach) {
  return (2 * sample_numbers(shape, -64 * reach, 64 * reach - 1) + 1) / 128;
}

Tensor sample_scales(at::IntArrayRef shape) { return sample_numbers(shape, -2, 0).exp2(); }

Grid sample_grid(GridType type, int64_t rows, int64_t columns) {
  if (traits_of(type).is_configurable()) return {3, false, sample_scales({rows, 4}), sample_numbers({rows, 4}, 0, 7)};
  const GridTraits& traits = traits_of(type);
  const std::vector<int64_t> groups = {rows, columns / traits.group_size};
  const std::vector<int64_t> blocks = {rows, traits.has_matrix_scale() ? 1 : columns / traits.block_size};
  Grid grid = {traits.bits, false, sample_scales(blocks), {}, type};
  if (traits.has_minimum) grid.minimum = sample_values(blocks, 1);
  if (traits.sub_scale != SubScale::none) grid.sub_scale = sample_numbers(groups, 1, 15).to(at::kChar);
  if (traits.has_minimum) grid.sub_minimum = sample_numbers(groups, 0, 15).to(at::kChar);
  return grid;
}

/// A matrix for each way that a kernel reads a grid. On a GPU, the first is large enough to take full blocks of
/// threads.
std::vector<FixedPointWeights> sample_weights(int64_t most_rows) {
  constexpr int64_t columns = 512, codewords = 37, dim = 8;
  std::vector<FixedPointWeights> all;
  for (const GridType type : {GridType::integer, GridType::q2_k, GridType::q8_0, GridType::iq4_xs, GridType::nvfp4}) {
    const int64_t rows = all.empty() ? most_rows : 3;
    const Grid grid = sample_grid(type, rows, columns);
    const bool is_wide = grid.bits == 8;
    const int fraction_bits = (is_wide ? 15 : 8) - grid.bits;
    all.push_back({sample_numbers({rows, columns}, 0, grid.top() << fraction_bits).to(is_wide ? at::kShort : at::kByte),
                   fraction_bits, grid, sample_numbers({rows * columns / dim}, 0, codewords - 1).to(at::kUInt16),
                   sample_values({codewords, dim}, 1) / 2});
  }
  return all;
}

/// A copy, because hardening changes the values in place.
FixedPointWeights copied(FixedPointWeights fixed, Device device) {
  for (Tensor* part : {&fixed.values, &fixed.indices, &fixed.offsets}) *part = part->clone().to(device);
  fixed.grid = fixed.grid.to(device);
  return fixed;
}

/// Even levels with a minimum, and uneven ones.
constexpr std::array level_types = {GridType::q2_k, GridType::iq4_nl};
constexpr int64_t sample_columns = 16, sample_rows_count = 35;

/// One run of a check: with the kernels on a device, or with the twins on the host.
struct Trial {
  Device device;
  bool is_twin;
  const std::vector<FixedPointWeights>& weights;

  /// The kernel or its twin.
  template <class Function>
  Function* pick(Function* kernel, Function* twin) const {
    return is_twin ? twin : kernel;
  }
  Tensor values(at::IntArrayRef shape, int reach = 1) const { return sample_values(shape, reach).to(device); }
  Tensor scales(at::IntArrayRef shape) const { return sample_scales(shape).to(device); }

  Outputs on_weights(const std::function<Outputs(const FixedPointWeights&)>& run) const {
    Outputs all;
    for (const FixedPointWeights& fixed : weights) std::ranges::move(run(copied(fixed, device)), back_inserter(all));
    return all;
  }
};

Outputs try_decoding(const Trial& trial) {
  return trial.on_weights([&](const FixedPointWeights& fixed) {
    const int64_t count = fixed.values.size(0) - 1;
    const Tensor rows = fixed.offsets.new_empty({count, fixed.values.size(1)});
    trial.pick(decode_rows, reference::decode_rows)(fixed, 1, rows);
    Outputs all = {rows};
    for (const ScalarType type : {at::kBFloat16, at::kHalf})
      all.push_back(trial.is_twin ? rows.to(type) : decoded_rows(fixed, 1, count, type));
    return all;
  });
}

Outputs try_codes(const Trial& trial) {
  return trial.on_weights(
      [&](const FixedPointWeights& fixed) { return Outputs{trial.pick(hard_codes, reference::hard_codes)(fixed)}; });
}

Outputs try_gradient(const Trial& trial) {
  return trial.on_weights([&](const FixedPointWeights& fixed) {
    const Tensor sum = fixed.offsets.new_zeros(fixed.offsets.sizes());
    const Tensor gradient = trial.values({fixed.values.size(0) - 1, fixed.values.size(1)});
    trial.pick(add_offset_gradient, reference::add_offset_gradient)(fixed, 1, gradient, sum);
    return Outputs{sum};
  });
}

Outputs try_counting(const Trial& trial) {
  return trial.on_weights([&](const FixedPointWeights& fixed) {
    return Outputs{trial.pick(count_by_decidedness, reference::count_by_decidedness)(fixed)};
  });
}

Outputs try_hardening(const Trial& trial) {
  const Tensor level = at::empty({}, at::kLong).fill_(decidedness_levels / 3).to(trial.device);
  return trial.on_weights([&](const FixedPointWeights& fixed) {
    const Members members = trial.pick(harden_from_level, reference::harden_from_level)(fixed, level);
    return Outputs{fixed.values, members.count, members.remainder_sum};
  });
}

Outputs try_grid_errors(const Trial& trial) {
  return {trial.pick(grid_errors, reference::grid_errors)(trial.values({7, 129}, 2), trial.scales({129}),
                                                          trial.scales({7, 3, 5}),
                                                          sample_numbers({7, 3, 5}, 0, 7).to(trial.device), 7)};
}

Outputs try_columns(const Trial& trial) {
  const std::vector<int64_t> shape = {sample_columns, sample_rows_count};
  Outputs all;
  for (const GridType type : level_types) {
    const Tensor zero = at::zeros(shape, trial.device);
    const Tensor minimum = traits_of(type).has_minimum ? trial.scales(shape) : Tensor();
    const ColumnBlock block = {trial.values(shape, 4),
                               trial.values(shape, 3),
                               {levels_of(type, 0), trial.scales(shape), zero, minimum},
                               trial.values({1, sample_columns, sample_columns}) / 8,
                               zero.clone()};
    all.insert(all.end(), {trial.pick(round_columns, reference::round_columns)(block), block.codes, block.values});
  }
  return all;
}

/// Two grids can be nearly tied, so this compares the error that the chosen one leaves, and not the choice.
Outputs try_grid_search(const Trial& trial) {
  Outputs all;
  for (const GridType type : level_types) {
    const std::vector<int64_t> shape = {traits_of(type).group_size, sample_rows_count};
    const Tensor one = at::ones({1, sample_rows_count}, trial.device), importance = trial.scales({1, shape[0]});
    const bool has_minimum = traits_of(type).has_minimum;
    const GroupFactors factors = {type, one / 4, one * (has_minimum ? 8 : 0.125), has_minimum ? one / 2 : Tensor(),
                                  has_minimum ? one * 7 : Tensor()};
    const auto add_error = [&](const Tensor& values) {
      const AffineGrid chosen = {levels_of(type, 0), factors.scale * factors.scale_unit, one * 0,
                                 has_minimum ? factors.minimum * factors.minimum_unit : Tensor()};
      all.push_back(importance.mm((chosen.values(chosen.nearest_codes(values)) - values).square()));
    };
    const Tensor values = trial.values(shape, 4), zero = at::zeros(shape, trial.device);
    trial.pick(improve_factors, reference::improve_factors)(values, importance, factors);
    add_error(values);
    const AffineGrid affine = {levels_of(type, 0), zero + 1, zero, has_minimum ? zero.clone() : Tensor()};
    trial.pick(round_columns, reference::round_columns)({values, trial.values(shape, 3), affine,
                                                         trial.values({1, shape[0], shape[0]}) / 8, zero.clone(),
                                                         factors, importance});
    add_error(values);
  }
  return all;
}

/// A pass that chooses the scales and then a sweep, on each way that a lattice treats its signs.
Outputs try_vectors(const Trial& trial) {
  constexpr int64_t columns = 32, rows = 3;
  // The shifts make the values irregular, so that no two rows of a table tie.
  const auto values = [&](int reach) { return (trial.values({columns, rows}, reach) + 0.3).sin() * reach; };
  Outputs all;
  for (const GridType type : {GridType::iq1_s, GridType::iq2_xs, GridType::iq3_xxs}) {
    const GridTraits& traits = traits_of(type);
    const Tensor zero = at::zeros({columns, rows}, trial.device),
                 one = zero.slice(0, 0, columns / traits.group_size) + 1;
    ColumnBlock block = {values(2),
                         values(3),
                         {levels_of(type, 0), zero + 1, zero},
                         trial.values({1, columns, columns}) / 8,
                         zero.clone(),
                         GroupFactors{type, one / (8 * traits.lattice.usual_level), one},
                         trial.values({1, columns}).exp()};
    all.insert(all.end(), {trial.pick(round_vectors, reference::round_vectors)(block, type), block.values, one});
    block.factors.reset();
    block.anchors = block.affine.values(block.codes);
    block.values = block.anchors + values(1);
    all.insert(all.end(), {trial.pick(round_vectors, reference::round_vectors)(block, type), block.codes});
  }
  return all;
}

Outputs try_sparse_gradient(const Trial& trial) {
  return trial.on_weights([&](const FixedPointWeights& fixed) {
    return Outputs{trial.pick(sparse_offset_gradient, reference::sparse_offset_gradient)(
        fixed, trial.values({19, fixed.values.size(1)}), trial.values({19, fixed.values.size(0)}))};
  });
}

Outputs try_centroids(const Trial& trial) {
  return {
      trial.pick(nearest_centroids, reference::nearest_centroids)(trial.values({99, 8}), trial.values({21, 8})).index};
}

Outputs try_activations(const Trial& trial) {
  const Tensor x = trial.values({2, 3, 2, 38}, 2);
  return {trial.pick(rms_norm, reference::rms_norm)(x, trial.values({38}), 1e-5),
          trial.pick(rotary, reference::rotary)(x, trial.values({3, 19}), trial.values({3, 19}, 2)),
          trial.pick(silu_gate, reference::silu_gate)(x, trial.values(x.sizes(), 3)),
          trial.pick(divergence, reference::divergence)(trial.values({3, 99}, 3), trial.values({3, 99}, 4), 2)};
}

Outputs try_int16_product(const Trial& trial) {
  const Tensor out = at::empty({50, 101}, trial.device);
  multiply(out, trial.values({50, 131}), trial.values({131, 101}), trial.is_twin ? at::kFloat : at::kShort);
  return {out};
}

Outputs try_products(const Trial& trial) {
  const Tensor a = trial.values({64, 96}), b = trial.values({96, 80});
  if (trial.is_twin) return {a.mm(b), a.mm(b)};
  const ScalarType halved = has_fast_bfloat16(trial.device) ? at::kBFloat16 : at::kFloat;
  return {a.mm(b), a.to(halved).mm(b.to(halved))};
}

Outputs try_attention(const Trial& trial) {
  const c10::AutoGradMode recording(true);
  Outputs all;
  for (const ScalarType type : {at::kFloat, at::kHalf}) {
    const Tensor x = trial.values({1, 2, 48, 64}).requires_grad_();
    const Tensor heads = trial.is_twin ? x : x.to(type);
    const Tensor mixed = at::scaled_dot_product_attention(heads, heads, heads, {}, 0, true).to(at::kFloat);
    mixed.backward(trial.values(x.sizes(), 2));
    all.insert(all.end(), {mixed.detach(), x.grad()});
  }
  return all;
}

Outputs try_factorizations(const Trial& trial) {
  const Tensor x = sample_values({96, 48}, 1);
  const Tensor gram = (x.t().mm(x) + at::eye(48)).to(trial.device);
  const Tensor factor = std::get<0>(at::linalg_cholesky_ex(gram, /*upper=*/true));
  return {factor, at::linalg_solve_triangular(factor, gram, /*upper=*/true), at::linalg_eigvalsh(gram)};
}

struct Check {
  const char* name;
  Outputs (*run)(const Trial&);
  double tolerance = 1e-5;  ///< As a share of the largest value.
};

std::string fault_of(const Check& check, Device device, const std::vector<FixedPointWeights>& weights) try {
  const Outputs expected = check.run({at::kCPU, true, weights});
  const Outputs actual = check.run({device, false, weights});
  for (size_t i = 0; i < expected.size(); ++i) {
    const Tensor wanted = expected[i].to(at::kDouble);
    const auto gap = (actual[i].cpu().to(at::kDouble) - wanted).abs().max().item<double>();
    const auto largest = wanted.abs().max().item<double>();
    if (!(gap <= check.tolerance * largest)) return strfmt("off by {:.3g} in values of up to {:.3g}", gap, largest);
  }
  return "";
} catch (const std::exception& error) {
  const std::string_view message = error.what();
  return std::string(message.substr(0, message.find('\n')));
}

std::vector<CheckResult> run_checks(const std::vector<Check>& checks, Device device,
                                    const std::vector<FixedPointWeights>& weights) {
  const NoGradients no_gradients;
  std::vector<CheckResult> results;
  results.reserve(checks.size());
  for (const Check& check : checks) results.push_back({check.name, fault_of(check, device, weights)});
  return results;
}

}  // namespace

std::vector<CheckResult> check_kernels(Device device) {
  std::vector<Check> checks = {{"decode_rows", try_decoding},         {"hard_codes", try_codes},
                               {"add_offset_gradient", try_gradient}, {"count_by_decidedness", try_counting},
                               {"harden_from_level", try_hardening},  {"grid_errors", try_grid_errors},
                               {"round_columns", try_columns},        {"improve_factors", try_grid_search, 1e-4},
                               {"round_vectors", try_vectors}};
  if (device.is_cpu()) {
    checks.insert(checks.end(), {{"sparse_offset_gradient", try_sparse_gradient},
                                 {"nearest_centroids", try_centroids},
                                 {"activations", try_activations, 1e-4}});
  }
  if (has_fast_scaled_products(device)) checks.push_back({"scaled 16-bit product", try_int16_product, 1e-2});
  return run_checks(checks, device, sample_weights(device.is_cpu() ? 7 : 129));
}

std::vector<CheckResult> check_libraries(Device device) {
  return run_checks({{"products", try_products, 1e-2},
                     {"attention", try_attention, 1e-2},
                     {"factorizations", try_factorizations, 1e-3}},
                    device, {});
}

std::string faults_of(const std::vector<CheckResult>& results) {
  std::vector<std::string> faults;
  for (const auto& [name, fault] : results) {
    if (!fault.empty()) faults.push_back(strfmt("{}: {}", name, fault));
  }
  return join(faults, "; ");
}

}  // namespace vqround
