#include "pipeline/stages/stages.h"

namespace vqround {

Tables round_tables(const FloatModel& model, const Curvature& curvature, const ModelGrid& grid,
                    const Settings& settings, const Context& context) {
  Tables tables;
  for (const MatrixSpec& table : token_tables(*grid.config)) {
    if (!grid.options.quantizes(table.id)) continue;
    const GridOptions own = grid.options.of(table.id);
    const std::string name = table.id == embedding_id ? "embedding" : "head";
    const Tensors stored = context.stored(context.folders.tables, name + "-" + own.label(), [&] {
      const NoGradients no_gradients;
      const Tensor hessian = settings.init.compensate ? curvature.of_table(table).hessian : Tensor();
      const TableSolver solver(hessian, settings.init, context.device());
      const Quantized rounded = solver.round(table_of(model.decoder, table), own, context.processes);
      LazyTensors tensors;
      add_layer(tensors, name, rounded.grid, rounded.codes);
      return tensors;
    });
    tables[table.id] = harden(read_layer(stored, name, own));
  }
  return tables;
}

}  // namespace vqround
