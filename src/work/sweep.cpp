#include "work/sweep.h"

#include "base/progress.h"
#include "io/pages.h"

namespace vqround {

void sweep_blocks(const Decoder& model, Streams& streams, const Shelf& shelf, const Sweep& sweep) {
  const int64_t blocks = model.config->blocks;
  const bool has_streams = streams.windows() > 0;
  const int64_t first = has_streams ? streams.load_snapshot(shelf, sweep.stored_blocks) : sweep.stored_blocks;
  Progress progress(sweep.label, blocks - first);
  Stopwatch since_snapshot;
  for (int64_t block = first; block < blocks; ++block) {
    if (block >= sweep.stored_blocks) {
      sweep.work(block);
    } else {
      streams.advance(&StreamBatch::exact, model.blocks[block]);
      if (sweep.stored_block) streams.advance(&StreamBatch::rounded, sweep.stored_block(block));
    }
    give_back_pages();
    give_back_heap();
    if (has_streams && block + 1 < blocks && shelf.team().any(since_snapshot.seconds() >= sweep.snapshot_seconds)) {
      streams.save_snapshot(shelf, block + 1);
      since_snapshot = {};
    }
    progress.advance();
  }
}

}  // namespace vqround
