// The CUDA synthesiser. It launches the kernel through the driver API, with one upload, one launch and one wait for
// each batch.
#pragma once

#include <algorithm>
#include <cstring>
#include <functional>

#include "../loop/synthesiser.hpp"
#include "../platform.hpp"
#include "launch.hpp"

namespace aod {

class CudaSynthesiser final : public Synthesiser {
public:
    // `kernel` must belong to the CUDA context that is current on this thread. With `blocks_on_gpu`, the blocks that
    // are passed to render are in GPU memory.
    CudaSynthesiser(uintptr_t kernel, int block_samples, bool blocks_on_gpu)
        : kernel_(kernel), block_samples_(block_samples), blocks_on_gpu_(blocks_on_gpu) {
        get_context_(&context_);
        if (!context_) throw std::runtime_error("no CUDA context is current");
        create_stream_(&stream_, non_blocking);
        cleanup_.actions.push_back([this] { destroy_stream_.function(stream_); });
        staging_ = static_cast<char*>(allocate_on_host(upload_bytes));
        const int max_tiles = block_samples / gpu_tile_samples + max_spans + 1;  // Each span may end in a partial tile.
        tile_stats_ = static_cast<TileStats*>(allocate_on_host(sizeof(TileStats) * max_tiles));
        get_device_pointer_(&device_tile_stats_, tile_stats_, 0u);
        upload_ = allocate_on_device(upload_bytes);
        cells_ = allocate_on_device(2 * sizeof(Cell) * max_cells);
        if (!blocks_on_gpu) block_ = allocate_on_device(2 * sizeof(int16_t) * block_samples);
    }

    // The context must be current while cleanup_ frees the resources.
    ~CudaSynthesiser() override { set_context_.function(context_); }

    // Page-locks the card's ring buffer, so that the GPU can copy into it directly.
    void pin(uintptr_t ring, size_t bytes) {
        register_(reinterpret_cast<void*>(ring), bytes, 0u);
        cleanup_.actions.push_back([this, ring] { unregister_.function(reinterpret_cast<void*>(ring)); });
    }

    void attach() override { set_context_(context_); }

    SampleStats render(const Batch& batch, int16_t* block) override {
        const Span& last = batch.spans[batch.count - 1];
        const int begin = batch.spans[0].first;
        const int end = last.first + last.count;
        if (end > block_samples_) throw std::runtime_error("a block is longer than the GPU's buffer");
        if (batch.model && batch.model->id != model_id_) upload_model(*batch.model);
        const size_t table_bytes = sizeof(double) * batch.used;
        std::memcpy(staging_, batch.arena, table_bytes);
        auto* spans = reinterpret_cast<GpuSpan*>(staging_ + table_bytes);
        int tiles = 0;
        for (int s = 0; s < batch.count; s++) {
            spans[s] = {batch.spans[s], tiles};
            tiles += (batch.spans[s].count + gpu_tile_samples - 1) / gpu_tile_samples;
        }
        copy_to_device_(upload_, staging_, table_bytes + sizeof(GpuSpan) * batch.count, stream_);

        const Address out = blocks_on_gpu_ ? reinterpret_cast<Address>(block) : block_;
        const auto* cells = reinterpret_cast<const Cell*>(cells_);
        LaunchArguments launch{reinterpret_cast<const GpuSpan*>(upload_ + table_bytes),
                               reinterpret_cast<const double*>(upload_),
                               {cells, cells + max_cells},
                               reinterpret_cast<short*>(out),
                               reinterpret_cast<TileStats*>(device_tile_stats_),
                               batch.model ? batch.model->constants : ModelConstants{},
                               batch.model ? float(batch.model->smooth_sweep) : 0.f,
                               batch.count,
                               batch.axes};
        void* arguments[] = {&launch};
        launch_(kernel_, tiles, 1, 1, gpu_threads, 1, 1, 0, stream_, arguments, nullptr);
        const size_t sample_bytes = sizeof(int16_t) * batch.axes;
        if (!blocks_on_gpu_)
            copy_to_host_(block + begin * batch.axes, out + begin * sample_bytes, (end - begin) * sample_bytes,
                          stream_);
        synchronise_(stream_);
        return gather_stats(batch);
    }

    bool blocks_on_host() const override { return !blocks_on_gpu_; }

    void fetch(const int16_t* block, int values, int16_t* host) override {
        if (!blocks_on_gpu_) return Synthesiser::fetch(block, values, host);
        copy_to_host_(host, reinterpret_cast<Address>(block), sizeof(int16_t) * values, stream_);
        synchronise_(stream_);
    }

    void store(const int16_t* host, int values, int16_t* block) override {
        if (!blocks_on_gpu_) return Synthesiser::store(host, values, block);
        copy_to_device_(reinterpret_cast<Address>(block), host, sizeof(int16_t) * values, stream_);
        synchronise_(stream_);
    }

private:
    using Address = uintptr_t;
    static constexpr unsigned non_blocking = 1;  // the flag for a stream that does not wait for other GPU work
    static constexpr unsigned mapped = 2;        // the flag for host memory in the GPU's address space
    static constexpr size_t upload_bytes = sizeof(double) * Batch::arena_size + sizeof(GpuSpan) * max_spans;

    // A function of the driver. Calling this object throws if it fails, whereas calling `function` does not.
    template <class... Arguments>
    struct DriverFunction {
        const Library& driver;
        const char* name;
        int (*function)(Arguments...) = driver.find<int(Arguments...)>(name);

        void operator()(Arguments... arguments) const {
            const int status = function(arguments...);
            if (!status) return;
            const char* text = nullptr;
            driver.find<int(int, const char**)>("cuGetErrorString")(status, &text);
            throw std::runtime_error(std::string("the GPU failed in ") + name + ": " + (text ? text : "unknown error"));
        }
    };

    const Library driver_{cuda_driver};
    const DriverFunction<void**> get_context_{driver_, "cuCtxGetCurrent"};
    const DriverFunction<void*> set_context_{driver_, "cuCtxSetCurrent"};
    const DriverFunction<void*> synchronise_{driver_, "cuStreamSynchronize"};
    const DriverFunction<void*> destroy_stream_{driver_, "cuStreamDestroy_v2"};
    const DriverFunction<void*> free_host_{driver_, "cuMemFreeHost"};
    const DriverFunction<void*> unregister_{driver_, "cuMemHostUnregister"};
    const DriverFunction<void**, unsigned> create_stream_{driver_, "cuStreamCreate"};
    const DriverFunction<Address*, size_t> allocate_{driver_, "cuMemAlloc_v2"};
    const DriverFunction<Address> free_{driver_, "cuMemFree_v2"};
    const DriverFunction<void**, size_t, unsigned> allocate_host_{driver_, "cuMemHostAlloc"};
    const DriverFunction<Address*, void*, unsigned> get_device_pointer_{driver_, "cuMemHostGetDevicePointer_v2"};
    const DriverFunction<void*, size_t, unsigned> register_{driver_, "cuMemHostRegister_v2"};
    const DriverFunction<Address, const void*, size_t, void*> copy_to_device_{driver_, "cuMemcpyHtoDAsync_v2"};
    const DriverFunction<void*, Address, size_t, void*> copy_to_host_{driver_, "cuMemcpyDtoHAsync_v2"};
    const DriverFunction<uintptr_t, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, void*, void**,
                         void**>
        launch_{driver_, "cuLaunchKernel"};

    const uintptr_t kernel_;
    const int block_samples_;
    const bool blocks_on_gpu_;
    void* context_ = nullptr;
    void* stream_ = nullptr;
    char* staging_ = nullptr;  // the tone tables and spans, on the host
    TileStats* tile_stats_ = nullptr;
    Address upload_ = 0;  // their copy on the GPU
    Address cells_ = 0;
    Address block_ = 0;
    Address device_tile_stats_ = 0;
    uint64_t model_id_ = 0;  // of the model whose tables are in cells_

    // Releases the resources in reverse order, even if the constructor fails part of the way through.
    struct CleanupStack {
        std::vector<std::function<void()>> actions;
        ~CleanupStack() {
            std::for_each(actions.rbegin(), actions.rend(), [](auto& action) { action(); });
        }
    } cleanup_;

    void* allocate_on_host(size_t bytes) {
        void* memory = nullptr;
        allocate_host_(&memory, bytes, mapped);
        cleanup_.actions.push_back([this, memory] { free_host_.function(memory); });
        return memory;
    }

    Address allocate_on_device(size_t bytes) {
        Address memory = 0;
        allocate_(&memory, bytes);
        cleanup_.actions.push_back([this, memory] { free_.function(memory); });
        return memory;
    }

    void upload_model(const Model& model) {
        for (int a = 0; a < model.constants.axes; a++) {
            copy_to_device_(cells_ + a * sizeof(Cell) * max_cells, model.cells[a].data(),
                            sizeof(Cell) * model.cells[a].size(), stream_);
        }
        model_id_ = model.id;
    }

    // Sums the tiles' statistics. Their power is judged over stretches of several tiles, so that fast beats average
    // out.
    SampleStats gather_stats(const Batch& batch) const {
        constexpr int tiles_in_stretch = SampleStats::stretch / gpu_tile_samples;
        SampleStats stats;
        const TileStats* tile = tile_stats_;
        for (int s = 0; s < batch.count; s++) {
            for (int remaining = batch.spans[s].count; remaining > 0; remaining -= SampleStats::stretch) {
                double energy[2] = {};
                for (int t = 0; t < tiles_in_stretch && t * gpu_tile_samples < remaining; t++) {
                    energy[0] += tile->value[TileStats::x_energy];
                    energy[1] += tile->value[TileStats::y_energy];
                    stats.clipped += int64_t(tile->value[TileStats::clipped]);
                    tile++;
                }
                const double allowed = batch.mean_square_limit * std::min(remaining, SampleStats::stretch);
                for (int a = 0; a < 2; a++) stats.add_stretch(a, energy[a], allowed);
            }
        }
        return stats;
    }
};

}  // namespace aod
