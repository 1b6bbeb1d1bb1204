#include "vqround/export.h"

#include "base/errors.h"
#include "base/log.h"
#include "export/scheme.h"
#include "export/source.h"
#include "pipeline/publish.h"
#include "pipeline/records.h"
#include "plan/destination.h"
#include "plan/locate.h"

namespace vqround {

ExportResult export_model(const std::filesystem::path& folder, const Output& output) {
  if (output.path.empty()) refuse("--out is empty: give a path");
  check_not_gguf(folder);
  if (!read_config(folder).is_quantized) {
    refuse(
        "{} is a float model, with no integer weights to export: run vqround quantize on the original, which also "
        "takes --format",
        quote(folder));
  }
  check_output(output, folder);
  const Checkpoint source = open_checkpoint(folder);
  const ModelLayers layers = read_layers(source);
  const GridOptions& grid = layers.grid;
  check_format(source, grid, output);
  check_source(source, output.format);
  remark_on_source(source, output.format);
  remark_on_parts(source, grid, output, /*with_projector=*/true);
  remark_on_format(source, grid, output);
  const OutputSize size = output_size(source, grid, output);
  check_disk(output.path, size.bytes);
  const std::string record = exported_record(folder, output, size.bits_per_weight);

  Publication publication(output);
  const double scale_error = publication.add_model(source, layers);
  publication.add_projector(source);
  publication.add_record(source, grid, record);
  if (const Json trace = read_run(folder).trace; !trace.is_null())
    publication.add_text(trace_file, json_line(trace) + "\n");
  const std::vector<Runtime> runtimes = publication.runtimes(source, grid);
  publication.commit();
  if (scale_error > 0) {
    warn(
        "this format rounds the scales, which moves weights by up to {:.2g} of a step; quantize --format {} avoids "
        "that",
        scale_error, traits_of(output.format).name);
  }
  return {output.path, scale_error, runtimes};
}

}  // namespace vqround
