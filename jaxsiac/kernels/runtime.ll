; What all CPU kernels share: it takes a call from XLA, deals out the tiles to threads, and shows each its data.
;
; The call's first argument is a table of 32-bit integers from tiling.py. It starts with a %Header, and goes on with
; a %Tile for each tile. Their members are places in the table, where the %Commands lie, whose members in turn give
; the places of %Planes. Offsets and lengths count entries.
;
; A table with no slots is a header alone. Its body finds its own data, and does one whole task for each "tile", such as
; the run of one member of a batch. Such a body is i1 body(table, arguments, results, memory, i64 task), and says
; whether it is sound.

;                zero zero tiles tiles-a-claim most-workers scratch-start worker-bytes itemsize slots row-bytes
%Header = type { i32, i32, i32,  i32,          i32,         i32,          i32,         i32,     i32,  i32 }
;              first-before first-after end  vectors
%Tile = type { i32,         i32,        i32, i32 }
;                 buffer first-plane end-plane offset lane length kind
%Command = type { i32,   i32,        i32,      i32,   i32, i32,   i32 }
;               in-the-array slot
%Plane = type { i32,         i32 }
; A worker's memory holds a %Slot for each entry that the body reads or writes, a row for each, and the body's scratch.
; The points of a slot lie in an array or in its row. The body asks for the bytes ahead while it computes.
;              points ahead
%Slot = type { ptr,   ptr }

; The structures of xla/ffi/api/c_api.h, up to the last member that is read. Each starts with its size and extensions.
%Version = type { i64, ptr, i32, i32 }
%Buffers = type { i64, ptr, i64, ptr, ptr }
%Buffer = type { i64, ptr, i32, ptr }
%Frame = type { i64, ptr, ptr, ptr, i32, %Buffers, %Buffers }
%Api = type { i64, ptr, %Version, ptr, [13 x ptr] }
%MetadataRequest = type { i64, i32, ptr, ptr }
%Metadata = type { i64, %Version }
; The arguments of each function of the API that is called.
%Request = type { i64, ptr, ptr, ptr, ptr }

; One call. A helper may start after the call has returned, so the job lies on the heap, and its last user frees it.
; The workers' buffers follow it.
;             next-tile tiles-done users seats-taken tiles tiles-a-claim table arguments results body unsound
%Job = type { i32,      i32,       i32,  i32,        i32,  i32,          ptr,  ptr,      ptr,    ptr, i32 }

@no_memory = private constant [32 x i8] c"No memory for a kernel's tiles.\00"
@unsound = private constant [66 x i8] c"The threads of an emulated kernel race. Please report this fault.\00"

declare ptr @malloc(i64)
declare void @free(ptr)
declare i32 @sched_yield()

define ptr @jaxsiac_run(ptr %frame, ptr %body) nounwind {
start:
  %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %is_asked = icmp ne ptr %extension, null
  br i1 %is_asked, label %describe, label %read

; XLA asks once which version of the interface a handler speaks.
describe:
  %metadata.at = getelementptr %MetadataRequest, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %major.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 1, i32 2
  %minor.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 1, i32 3
  store i32 0, ptr %major.at
  store i32 3, ptr %minor.at
  ret ptr null

read:
  %arguments.at = getelementptr %Frame, ptr %frame, i32 0, i32 5, i32 4
  %arguments = load ptr, ptr %arguments.at
  %results.at = getelementptr %Frame, ptr %frame, i32 0, i32 6, i32 4
  %results = load ptr, ptr %results.at
  %table = call ptr @jaxsiac_data(ptr %arguments, i64 0)
  %tiles = call i64 @entry(ptr %table, i64 2)
  %claim = call i64 @entry(ptr %table, i64 3)
  %most = call i64 @entry(ptr %table, i64 4)
  %worker_bytes = call i64 @entry(ptr %table, i64 6)
  %workers = call i64 @workers(ptr %frame, i64 %most)
  %buffer_bytes = mul i64 %workers, %worker_bytes
  %bytes = add i64 %buffer_bytes, 192
  %job = call ptr @malloc(i64 %bytes)
  %is_null = icmp eq ptr %job, null
  br i1 %is_null, label %refuse, label %fill

refuse:
  ; XLA_FFI_Error_Create, with the code RESOURCE_EXHAUSTED.
  %error = call ptr @ask(ptr %frame, i64 0, ptr @no_memory, ptr inttoptr (i64 8 to ptr), ptr null)
  ret ptr %error

fill:
  %users.32 = trunc i64 %workers to i32
  %tiles.32 = trunc i64 %tiles to i32
  %claim.32 = trunc i64 %claim to i32
  %job.2 = insertvalue %Job zeroinitializer, i32 %users.32, 2
  %job.4 = insertvalue %Job %job.2, i32 %tiles.32, 4
  %job.5 = insertvalue %Job %job.4, i32 %claim.32, 5
  %job.6 = insertvalue %Job %job.5, ptr %table, 6
  %job.7 = insertvalue %Job %job.6, ptr %arguments, 7
  %job.8 = insertvalue %Job %job.7, ptr %results, 8
  %job.9 = insertvalue %Job %job.8, ptr %body, 9
  store %Job %job.9, ptr %job
  %context.at = getelementptr %Frame, ptr %frame, i32 0, i32 3
  %context = load ptr, ptr %context.at
  br label %next_helper

next_helper:
  %started = phi i64 [1, %fill], [%started.next, %schedule], [%started.next, %unscheduled]
  %is_more = icmp slt i64 %started, %workers
  br i1 %is_more, label %schedule, label %own_share

schedule:
  %started.next = add i64 %started, 1
  ; XLA_FFI_ThreadPool_Schedule.
  %refusal = call ptr @ask(ptr %frame, i64 11, ptr %context, ptr @help, ptr %job)
  %is_scheduled = icmp eq ptr %refusal, null
  br i1 %is_scheduled, label %next_helper, label %unscheduled

unscheduled:
  call void @discard(ptr %frame, ptr %refusal)
  call void @release(ptr %job)
  br label %next_helper

; The caller works too, and then waits only for tiles under way. So a busy pool slows a call, but never blocks it.
own_share:
  call void @work(ptr %job)
  %done.at = getelementptr %Job, ptr %job, i32 0, i32 1
  br label %wait

wait:
  %done = load atomic i32, ptr %done.at acquire, align 4
  %is_done = icmp eq i32 %done, %tiles.32
  br i1 %is_done, label %end, label %yield

yield:
  call i32 @sched_yield()
  br label %wait

end:
  %unsound.at = getelementptr %Job, ptr %job, i32 0, i32 10
  %unsound = load atomic i32, ptr %unsound.at monotonic, align 4
  call void @release(ptr %job)
  %is_sound = icmp eq i32 %unsound, 0
  br i1 %is_sound, label %succeed, label %fail

succeed:
  ret ptr null

fail:
  ; XLA_FFI_Error_Create, with the code INTERNAL.
  %fault = call ptr @ask(ptr %frame, i64 0, ptr @unsound, ptr inttoptr (i64 13 to ptr), ptr null)
  ret ptr %fault
}

; As many as the work is worth, and as XLA's pool has threads.
define internal i64 @workers(ptr %frame, i64 %most) nounwind {
start:
  %threads.at = alloca i64
  %is_small = icmp eq i64 %most, 1
  br i1 %is_small, label %alone, label %ask

ask:
  %context.at = getelementptr %Frame, ptr %frame, i32 0, i32 3
  %context = load ptr, ptr %context.at
  ; XLA_FFI_ThreadPool_NumThreads.
  %refusal = call ptr @ask(ptr %frame, i64 12, ptr %context, ptr %threads.at, ptr null)
  %has_pool = icmp eq ptr %refusal, null
  br i1 %has_pool, label %together, label %no_pool

together:
  %threads = load i64, ptr %threads.at
  %some = call i64 @llvm.smax.i64(i64 %threads, i64 1)
  %workers = call i64 @llvm.smin.i64(i64 %some, i64 %most)
  ret i64 %workers

no_pool:
  call void @discard(ptr %frame, ptr %refusal)
  br label %alone

alone:
  ret i64 1
}

; Call the API's function of this number, with up to three arguments.
define internal ptr @ask(ptr %frame, i64 %number, ptr %first, ptr %second, ptr %third) nounwind {
  %request = alloca %Request
  %request.2 = insertvalue %Request { i64 40, ptr null, ptr null, ptr null, ptr null }, ptr %first, 2
  %request.3 = insertvalue %Request %request.2, ptr %second, 3
  %request.4 = insertvalue %Request %request.3, ptr %third, 4
  store %Request %request.4, ptr %request
  %api.at = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.at
  %function.at = getelementptr %Api, ptr %api, i32 0, i32 4, i64 %number
  %function = load ptr, ptr %function.at
  %answer = call ptr %function(ptr %request)
  ret ptr %answer
}

define internal void @discard(ptr %frame, ptr %error) nounwind {
  ; XLA_FFI_Error_Destroy.
  call ptr @ask(ptr %frame, i64 2, ptr %error, ptr null, ptr null)
  ret void
}

define internal void @help(ptr %job) nounwind {
  call void @work(ptr %job)
  call void @release(ptr %job)
  ret void
}

define internal void @release(ptr %job) nounwind {
start:
  %users.at = getelementptr %Job, ptr %job, i32 0, i32 2
  %users = atomicrmw sub ptr %users.at, i32 1 acq_rel
  %is_last = icmp eq i32 %users, 1
  br i1 %is_last, label %free, label %end

free:
  call void @free(ptr %job)
  br label %end

end:
  ret void
}

; Claim tiles until none is left. Before its first claim a worker reads nothing but the job, as the call may be over.
define internal void @work(ptr %job) nounwind {
start:
  %done.at = getelementptr %Job, ptr %job, i32 0, i32 1
  %seats.at = getelementptr %Job, ptr %job, i32 0, i32 3
  %tiles.at = getelementptr %Job, ptr %job, i32 0, i32 4
  %claim.at = getelementptr %Job, ptr %job, i32 0, i32 5
  %seat = atomicrmw add ptr %seats.at, i32 1 monotonic
  %tiles = load i32, ptr %tiles.at
  %claim = load i32, ptr %claim.at
  br label %next_claim

next_claim:
  %first = atomicrmw add ptr %job, i32 %claim monotonic
  %is_left = icmp slt i32 %first, %tiles
  br i1 %is_left, label %claimed, label %end

claimed:
  %beyond = add i32 %first, %claim
  %last = call i32 @llvm.smin.i32(i32 %beyond, i32 %tiles)
  br label %next_tile

next_tile:
  %tile = phi i32 [%first, %claimed], [%tile.next, %next_tile]
  call void @run_tile(ptr %job, i32 %seat, i32 %tile)
  %tile.next = add i32 %tile, 1
  %is_more = icmp slt i32 %tile.next, %last
  br i1 %is_more, label %next_tile, label %report

report:
  %count = sub i32 %last, %first
  atomicrmw add ptr %done.at, i32 %count release
  br label %next_claim

end:
  ret void
}

define internal void @run_tile(ptr %job, i32 %seat.32, i32 %number) nounwind {
start:
  %table.at = getelementptr %Job, ptr %job, i32 0, i32 6
  %body.at = getelementptr %Job, ptr %job, i32 0, i32 9
  %table = load ptr, ptr %table.at
  %body = load ptr, ptr %body.at

  ; The buffers start on a cache line of their own.
  %beyond_job = getelementptr i8, ptr %job, i64 191
  %buffers = call ptr @llvm.ptrmask.p0.i64(ptr %beyond_job, i64 -64)
  %scratch_start = call i64 @entry(ptr %table, i64 5)
  %worker_bytes = call i64 @entry(ptr %table, i64 6)
  %count = call i64 @entry(ptr %table, i64 8)
  %row_bytes = call i64 @entry(ptr %table, i64 9)
  %seat = sext i32 %seat.32 to i64
  %seat_bytes = mul i64 %seat, %worker_bytes
  %rows = getelementptr i8, ptr %buffers, i64 %seat_bytes
  %is_task = icmp eq i64 %count, 0
  br i1 %is_task, label %task, label %points

task:
  %arguments.at = getelementptr %Job, ptr %job, i32 0, i32 7
  %results.at = getelementptr %Job, ptr %job, i32 0, i32 8
  %arguments = load ptr, ptr %arguments.at
  %results = load ptr, ptr %results.at
  %number.64 = sext i32 %number to i64
  %is_sound = call i1 %body(ptr %table, ptr %arguments, ptr %results, ptr %rows, i64 %number.64)
  br i1 %is_sound, label %done, label %report

report:
  %unsound.at = getelementptr %Job, ptr %job, i32 0, i32 10
  store atomic i32 1, ptr %unsound.at monotonic, align 4
  br label %done

done:
  ret void

points:
  %all_rows = mul i64 %count, %row_bytes
  %slots = getelementptr i8, ptr %rows, i64 %all_rows
  %scratch = getelementptr i8, ptr %rows, i64 %scratch_start

  %index = getelementptr %Header, ptr %table, i64 1
  %tile = getelementptr %Tile, ptr %index, i32 %number
  %first_before = call i64 @entry(ptr %tile, i64 0)
  %first_after = call i64 @entry(ptr %tile, i64 1)
  %end = call i64 @entry(ptr %tile, i64 2)
  %vectors = call i64 @entry(ptr %tile, i64 3)
  call void @obey(ptr %job, i64 %first_before, i64 %first_after, ptr %rows, ptr %slots)
  call void %body(ptr %slots, ptr %scratch, i64 %vectors)
  call void @obey(ptr %job, i64 %first_after, i64 %end, ptr %rows, ptr %slots)
  ret void
}

; Carry out the commands from `first` to `end`. None has a length of 0, or no plane. Their kinds are in tiling.py.
define internal void @obey(ptr %job, i64 %first, i64 %end, ptr %rows, ptr %slots) nounwind {
start:
  %table.at = getelementptr %Job, ptr %job, i32 0, i32 6
  %table = load ptr, ptr %table.at
  %itemsize = call i64 @entry(ptr %table, i64 7)
  %row_bytes = call i64 @entry(ptr %table, i64 9)
  br label %next_command

next_command:
  %place = phi i64 [%first, %start], [%place.next, %plane_done]
  %is_more = icmp slt i64 %place, %end
  br i1 %is_more, label %command, label %done

command:
  %place.next = add i64 %place, 7
  %members = getelementptr i32, ptr %table, i64 %place
  %buffer = call i64 @entry(ptr %members, i64 0)
  %first_plane = call i64 @entry(ptr %members, i64 1)
  %end_plane = call i64 @entry(ptr %members, i64 2)
  %offset = call i64 @entry(ptr %members, i64 3)
  %lane = call i64 @entry(ptr %members, i64 4)
  %length = call i64 @entry(ptr %members, i64 5)
  %kind = call i64 @entry(ptr %members, i64 6)
  %is_result = icmp sge i64 %kind, 3
  %arguments.at = getelementptr %Job, ptr %job, i32 0, i32 7
  %results.at = getelementptr %Job, ptr %job, i32 0, i32 8
  %buffers.at = select i1 %is_result, ptr %results.at, ptr %arguments.at
  %buffers = load ptr, ptr %buffers.at
  %array = call ptr @jaxsiac_data(ptr %buffers, i64 %buffer)
  %bytes = mul i64 %length, %itemsize
  %lane_bytes = mul i64 %lane, %itemsize
  %to_next_tile = sub i64 %row_bytes, %lane_bytes
  br label %next_plane

next_plane:
  %plane = phi i64 [%first_plane, %command], [%plane.next, %plane_done]
  %pair = getelementptr i32, ptr %table, i64 %plane
  %plane_in_array = call i64 @entry(ptr %pair, i64 0)
  %slot = call i64 @entry(ptr %pair, i64 1)
  %entry_in_array = add i64 %plane_in_array, %offset
  %byte_in_array = mul i64 %entry_in_array, %itemsize
  %in_array = getelementptr i8, ptr %array, i64 %byte_in_array
  %row_start = mul i64 %slot, %row_bytes
  %row = getelementptr i8, ptr %rows, i64 %row_start
  %in_row = getelementptr i8, ptr %row, i64 %lane_bytes
  %points.at = getelementptr %Slot, ptr %slots, i64 %slot, i32 0
  %ahead.at = getelementptr %Slot, ptr %slots, i64 %slot, i32 1
  switch i64 %kind, label %point [i64 1, label %copy_in  i64 2, label %fill  i64 4, label %to_row  i64 5, label %copy_out]

point:
  store ptr %in_array, ptr %points.at
  %two_lines_on = getelementptr i8, ptr %in_array, i64 128
  store ptr %two_lines_on, ptr %ahead.at
  br label %plane_done

copy_in:
  call void @move(ptr %in_row, ptr %in_array, i64 %bytes)
  store ptr %row, ptr %points.at
  %nearly_next = getelementptr i8, ptr %in_array, i64 %to_next_tile
  %next = getelementptr i8, ptr %nearly_next, i64 -64
  store ptr %next, ptr %ahead.at
  br label %plane_done

fill:
  call void @fill(ptr %in_row, ptr %in_array, i64 %bytes, i64 %itemsize)
  br label %to_row

to_row:
  store ptr %row, ptr %points.at
  store ptr %row, ptr %ahead.at
  br label %plane_done

copy_out:
  call void @move(ptr %in_array, ptr %in_row, i64 %bytes)
  br label %plane_done

plane_done:
  %plane.next = add i64 %plane, 2
  %is_another = icmp slt i64 %plane.next, %end_plane
  br i1 %is_another, label %next_plane, label %next_command

done:
  ret void
}

; Copy a run.
define internal void @move(ptr %to, ptr %from, i64 %bytes) alwaysinline nounwind {
start:
  %last = sub i64 %bytes, 64
  %is_short = icmp slt i64 %last, 0
  br i1 %is_short, label %word, label %line

word:
  %word.at = phi i64 [0, %start], [%word.next, %word]
  %word.from = getelementptr i8, ptr %from, i64 %word.at
  %word.to = getelementptr i8, ptr %to, i64 %word.at
  %word.value = load i32, ptr %word.from
  store i32 %word.value, ptr %word.to
  %word.next = add i64 %word.at, 4
  %word.more = icmp slt i64 %word.next, %bytes
  br i1 %word.more, label %word, label %done

; The last line overlaps the one before it.
line:
  %line.first = phi i64 [0, %start], [%line.next, %line]
  %line.at = call i64 @llvm.smin.i64(i64 %line.first, i64 %last)
  %line.from = getelementptr i8, ptr %from, i64 %line.at
  %line.to = getelementptr i8, ptr %to, i64 %line.at
  %line.value = load <16 x i32>, ptr %line.from, align 4
  store <16 x i32> %line.value, ptr %line.to, align 4
  %line.next = add i64 %line.first, 64
  %line.more = icmp slt i64 %line.next, %bytes
  br i1 %line.more, label %line, label %done

done:
  ret void
}

; Repeat one entry, 32 bytes at a time. The overrun lands on points that are filled later, or on the row's spare line.
define internal void @fill(ptr %to, ptr %from, i64 %bytes, i64 %itemsize) alwaysinline nounwind {
start:
  %low = load i32, ptr %from
  %skip = sub i64 %itemsize, 4
  %high.at = getelementptr i8, ptr %from, i64 %skip
  %high = load i32, ptr %high.at
  %half = insertelement <2 x i32> poison, i32 %low, i32 0
  %pair = insertelement <2 x i32> %half, i32 %high, i32 1
  %pattern = shufflevector <2 x i32> %pair, <2 x i32> poison, <8 x i32> <i32 0, i32 1, i32 0, i32 1, i32 0, i32 1, i32 0, i32 1>
  br label %next

next:
  %filled = phi i64 [0, %start], [%filled.next, %next]
  %at = getelementptr i8, ptr %to, i64 %filled
  store <8 x i32> %pattern, ptr %at, align 4
  %filled.next = add i64 %filled, 32
  %is_more = icmp slt i64 %filled.next, %bytes
  br i1 %is_more, label %next, label %done

done:
  ret void
}

; The memory of an argument or a result.
define ptr @jaxsiac_data(ptr %buffers, i64 %number) alwaysinline nounwind {
  %buffer.at = getelementptr ptr, ptr %buffers, i64 %number
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data.at
  ret ptr %data
}

define internal i64 @entry(ptr %table, i64 %place) alwaysinline nounwind {
  %at = getelementptr i32, ptr %table, i64 %place
  %short = load i32, ptr %at
  %long = sext i32 %short to i64
  ret i64 %long
}
