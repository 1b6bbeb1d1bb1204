#include "kernels/vectors.h"

#include "device/transfer.h"
#include "kernels/cpu/table_search.h"
#include "kernels/cuda/kernels.h"
#include "kernels/dispatch.h"
#include "kernels/lattice.h"
#include "kernels/reference/twins.h"
#include "kernels/vector_pass.h"

namespace vqround {
namespace {

/// LatticeView::norms. They serve all rows of a matrix.
Tensor table_norms(const Tensor& table, const Tensor& importance, Signs signs) {
  const Tensor levels = signs == Signs::in_table ? at::cat({table - lattice_shift, table + lattice_shift}, 1) : table;
  const Tensor weights = importance.view({-1, table.size(0)});
  // A GPU may round the operands of a matrix product to TF32, which is too coarse to tell near rows apart.
  return table.is_cpu() ? weights.mm(levels.square()) : (weights.unsqueeze(2) * levels.square()).sum(1);
}

}  // namespace

Tensor lattice_table(GridType type, Device device) {
  const std::span<const float> values = Lattice::of(type).table();
  const Tensor table = at::empty({traits_of(type).lattice.dim, traits_of(type).lattice.rows});
  std::ranges::copy(values, table.data_ptr<float>());
  return upload(table, device);
}

Tensor round_vectors(const ColumnBlock& block, GridType type) {
  if (kernels_for(block.values) == Kernels::reference) return reference::round_vectors(block, type);
  const GridTraits& traits = traits_of(type);
  ColumnBlock own = block;
  own.importance = block.importance.contiguous();
  if (block.coupling.defined()) own.coupling = block.coupling.contiguous();
  Tensor errors = block.values.new_empty(block.values.sizes());
  const ColumnView view = view_of(own, errors);
  const Tensor table = lattice_table(type, errors.device());
  const Tensor norms = table_norms(table, own.importance, traits.lattice.signs);
  const LatticeView lattice = {traits.lattice, traits.most_sub_scale, table.const_data_ptr<float>(),
                               own.importance.const_data_ptr<float>(), norms.const_data_ptr<float>()};
  if (!use_cpu_kernels(block.values)) {
    cuda::round_vectors(view, lattice, own);
    return errors;
  }
  parallel_parts(view.rows, [&](int64_t, int64_t begin, int64_t end) {
    VectorRow weights = {};
    const cpu::SimdLanes lanes;
    for (int64_t row = begin; row < end; ++row) VectorPass(view, lattice, row, weights, lanes).run();
  });
  return errors;
}

}  // namespace vqround
