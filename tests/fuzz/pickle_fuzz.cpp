#include "fuzz/weights_check.h"
#include "weights/torch_file.h"

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer chooses the name.
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  vqround::check_weights_parser(vqround::parse_torch_file, {data, size});
  return 0;
}
