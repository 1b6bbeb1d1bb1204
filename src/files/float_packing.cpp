#include "files/float_packing.h"

#include <zstd.h>

#include <bit>
#include <cstring>
#include <memory>

#include "base/errors.h"

namespace vqround {
namespace {

static_assert(std::endian::native == std::endian::little);
constexpr size_t low_bytes = sizeof(float) - 1;

}  // namespace

std::vector<std::byte> pack_floats(std::span<const float> values) {
  const size_t count = values.size();
  const std::byte* bytes = std::as_bytes(values).data();
  std::vector<std::byte> packed(low_bytes * count + ZSTD_compressBound(count));
  std::vector<std::byte> tops(count);
  for (size_t i = 0; i < count; ++i) {
    std::memcpy(&packed[low_bytes * i], bytes + sizeof(float) * i, low_bytes);
    tops[i] = bytes[sizeof(float) * i + low_bytes];
  }

  // Repeats among so few symbols are chance, and cost more than they save. These settings leave the Huffman coder.
  const std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> zstd(ZSTD_createCCtx(), ZSTD_freeCCtx);
  if (!zstd) throw std::bad_alloc();
  ZSTD_CCtx_setParameter(zstd.get(), ZSTD_c_compressionLevel, 1);
  ZSTD_CCtx_setParameter(zstd.get(), ZSTD_c_hashLog, 6);
  ZSTD_CCtx_setParameter(zstd.get(), ZSTD_c_minMatch, 7);
  const std::span frame = std::span(packed).subspan(low_bytes * count);
  const size_t size = ZSTD_compress2(zstd.get(), frame.data(), frame.size(), tops.data(), count);
  if (ZSTD_isError(size) != 0) fail("cannot compress activations: {}", ZSTD_getErrorName(size));
  packed.resize(low_bytes * count + size);
  return packed;
}

void unpack_floats(std::span<const std::byte> packed, std::span<float> values) {
  const size_t count = values.size();
  const std::span frame = packed.subspan(std::min(low_bytes * count, packed.size()));
  std::vector<std::byte> tops(count);
  if (ZSTD_decompress(tops.data(), count, frame.data(), frame.size()) != count) {
    fail("stored activations do not hold the {} values that they should", count);
  }
  std::byte* bytes = std::as_writable_bytes(values).data();
  for (size_t i = 0; i < count; ++i) {
    std::memcpy(bytes + sizeof(float) * i, &packed[low_bytes * i], low_bytes);
    bytes[sizeof(float) * i + low_bytes] = tops[i];
  }
}

}  // namespace vqround
