#include "files/digest.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/strings.h"

namespace vqround {

struct Digest::State {
  XXH3_state_t hash;
};

Digest::Digest() : state_(std::make_shared<State>()) { XXH3_128bits_reset(&state_->hash); }

Digest& Digest::add_bytes(std::span<const std::byte> bytes) {
  XXH3_128bits_update(&state_->hash, bytes.data(), bytes.size());
  return *this;
}

Digest& Digest::add(std::string_view text) {
  const std::string counted = strfmt("{}:{}", text.size(), text);
  return add_bytes(std::as_bytes(std::span(counted)));
}

std::string Digest::hex() const {
  const XXH128_hash_t hash = XXH3_128bits_digest(&state_->hash);
  return strfmt("{:016x}{:016x}", hash.high64, hash.low64);
}

}  // namespace vqround
